"""Whether statuses, gaps and derivatives are right, judged outside optjax."""

from bench.trust import fits, landscapes, programs

FAMILIES = [*fits.FAMILIES, *programs.FAMILIES, *landscapes.FAMILIES]
