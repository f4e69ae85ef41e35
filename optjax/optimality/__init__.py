"""The certificates, and implicit derivatives."""

from optjax.optimality.evidence import Evidence
from optjax.optimality.report import Report, Restart, StoppingTest
from optjax.optimality.scaling import Scaling, equilibrate
from optjax.optimality.smooth import Point
from optjax.optimality.splitting import Splitting
