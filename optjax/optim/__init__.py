"""optax transformations, for training loops that you drive yourself."""

from optjax.optim.constrained import frank_wolfe, mirror_descent, multiplicative_weights, online_gradient, project
from optjax.optim.proximal import fista, prox_adagrad, prox_adam, prox_sgd
from optjax.optim.variance import average_iterates, averaged, saga, svrg

__all__ = [
    "average_iterates",
    "averaged",
    "fista",
    "frank_wolfe",
    "mirror_descent",
    "multiplicative_weights",
    "online_gradient",
    "project",
    "prox_adagrad",
    "prox_adam",
    "prox_sgd",
    "saga",
    "svrg",
]
