"""The notebooks as pages of the site, and a picture from each in their list."""

import base64
import json
import pathlib
import re

from sphinx.application import Sphinx


def copy_notebooks(app: Sphinx, config: object) -> None:
    folder = pathlib.Path(app.srcdir) / "notebooks"
    folder.mkdir(exist_ok=True)
    for notebook in folder.parents[1].glob("notebooks/*.ipynb"):
        content = notebook.read_bytes()
        outputs = (
            output.get("data", {}) for cell in json.loads(content)["cells"] for output in cell.get("outputs", ())
        )
        picture = next(data["image/png"] for data in outputs if "image/png" in data)
        (folder / notebook.name).write_bytes(content)
        (folder / f"{notebook.stem}.png").write_bytes(base64.b64decode("".join(picture)))


def point_to_copies(app: Sphinx, page: str, source: list[str]) -> None:
    source[0] = source[0].replace("](../notebooks/", "](notebooks/")
    if page == "gallery":
        with_picture = r"- [![\1](\2.png)](\2.ipynb) [\1](\2.ipynb)"
        source[0] = re.sub(r"^- \[(.*?)\]\((.*?)\.ipynb\)", with_picture, source[0], flags=re.MULTILINE)


def setup(app: Sphinx) -> None:
    app.connect("config-inited", copy_notebooks)
    app.connect("source-read", point_to_copies)
