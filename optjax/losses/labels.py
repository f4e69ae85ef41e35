"""Class labels as people hold them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optjax.core import Array
from optjax.core.checks import as_precise, as_size, ensure, is_traced, require_finite
from optjax.core.data.reading import read_labels
from optjax.core.host import on_device

_MOST_SHOWN = 5  # classes in an error message


def _flat(labels: Any) -> Any:
    if labels.size == 0:
        raise ValueError(f"y is empty: it has shape {labels.shape}")
    if labels.ndim == 0 or labels.shape[1:] not in ((), (1,)):
        raise ValueError(f"y must hold one label for each sample, but has shape {labels.shape}")
    return labels.reshape(-1)


def encode(y: Any) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct labels of a concrete `y`, and each sample's position among them."""
    labels = _flat(read_labels("y", y))
    if labels.dtype.kind == "f":
        require_finite("y", labels)
    return np.unique(labels, return_inverse=True)


def is_local(y: Any) -> bool:
    """Whether the values of `y` can be read here and now."""
    return not is_traced(y) and getattr(y, "is_fully_addressable", True)


def as_signs(y: Any, owner: str, dtype: Any) -> Array:
    """-1 for the lesser of two labels and +1 for the greater. A lone class must be 0, -1 or 1."""
    if is_local(y):
        classes, codes = encode(y)
        if len(classes) > 2:
            shown = ", ".join(map(str, classes[:_MOST_SHOWN])) + ", ..." * (len(classes) > _MOST_SHOWN)
            raise ValueError(f"{owner} is a binary loss for two classes, but y has {len(classes)} classes: {shown}")
        if len(classes) == 1 and classes.tolist()[0] not in (0, 1, -1):
            raise ValueError(f"y has the one class {classes[0]}: label it 0, -1 or 1 to say which side it is")
        if not getattr(y, "committed", False):  # labels that were placed on devices stay there
            return on_device(np.where(codes if len(classes) == 2 else codes + classes[0] > 0, 1, -1).astype(dtype))
    labels = _flat(jnp.asarray(y))
    labels = labels.astype(jnp.int32) if labels.dtype == bool else labels  # collectives need numbers
    least, greatest = jnp.min(labels), jnp.max(labels)
    positive = jnp.where(least == greatest, labels > 0, labels == greatest)
    valid = ((labels == least) | (labels == greatest)) & jnp.isfinite(labels)
    return jnp.where(valid, jnp.where(positive, 1, -1), jnp.nan).astype(dtype)


def as_signs_by_class(y: Any, dtype: Any) -> Array:
    """A column for each class, with +1 in its own rows and -1 in the rest."""
    return 2 * as_one_hot(y, None, dtype) - 1


def as_one_hot(y: Any, classes: int | None, dtype: Any) -> Array:
    """A row for each sample, with 1 in the column of its class."""
    if classes is None:
        if not is_local(y):
            raise TypeError("y is traced, so the number of classes cannot be read from it: pass classes=")
        names, codes = encode(y)
        if len(names) < 2:
            raise ValueError(f"y has only the class {names[0]}: pass classes= to say how many there are")
        y, classes = codes, len(names)
    count = as_size("classes", classes, 2)
    y = y if is_traced(y) or isinstance(y, jax.Array) else read_labels("y", y)
    valid = lambda codes: (codes >= 0) & (codes < count) & (codes % 1 == 0)
    column = jnp.asarray(_flat(ensure(as_precise("y", y), valid, f"y must hold the labels 0 to {count - 1}")))[:, None]
    return ((column == jnp.arange(count)) + 0 * column).astype(dtype)
