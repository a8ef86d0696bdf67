"""Functions with known derivatives, and the truth about them by autograd."""

import torch


def randn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def derivatives(f, x):
    def at_point(point):
        return f(point[None])[0]

    return torch.func.grad(at_point)(x), torch.func.jacrev(torch.func.grad(at_point))(x)


def true_direction(f, x):
    gradient = torch.func.grad(lambda point: f(point[None])[0])(x)
    return gradient / gradient.norm()


def true_tangent_hessian(f, x):
    gradient, hessian = derivatives(f, x)
    direction = gradient / gradient.norm()
    return (hessian - direction @ hessian @ direction * torch.outer(direction, direction)) / gradient.norm()


def norm(matrix):
    return torch.linalg.matrix_norm(matrix, 2)


def quadratic(gradient, hessian, x):
    """The quadratic with these derivatives at x."""
    return lambda points: (points - x) @ gradient + ((points - x) @ hessian * (points - x)).sum(1) / 2


def smooth(n, seed=0):
    """A function with derivatives of every order, none of them special."""
    weights, shifts = randn(n, 6, seed=seed) / n**0.5, randn(n, seed=seed + 1)

    def f(x):
        return (x @ weights + 1).logsumexp(1) + (x + shifts).sin().sum(1) + x.square().sum(1) / 10

    return f


def rosenbrock(x):
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(1)


def hard_quadratics(n, seed=0):
    """(gradient, Hessian) by name: the general cases, and every degenerate one. Needs n >= 2."""
    gradient, v, square = randn(n, seed=seed), randn(n, seed=seed + 1), randn(n, n, seed=seed + 2)
    eye, indefinite, definite = torch.eye(n).double(), square + square.T, square @ square.T
    eigenvalues, eigenvectors = torch.linalg.eigh(indefinite)

    def with_first_column(factor):
        mix = eye.clone()
        mix[:, 0] = factor * eye[1]
        return mix.T @ indefinite @ mix

    return {
        "indefinite": (gradient, indefinite),
        "definite": (gradient, definite),
        "negative definite": (gradient, -definite),
        "spherical": (gradient, eye),
        "spherical, g on an axis": (eye[0], 2 * eye),
        "graded diagonal": (gradient, torch.logspace(-7, 0, n).double().diag()),
        "zero diagonal": (gradient, indefinite - indefinite.diag().diag()),
        "rank one": (gradient, torch.outer(v, v)),
        "rank one along g": (v, torch.outer(v, v)),
        "negative rank one along g": (v, -torch.outer(v, v)),
        "nearly rank one": (gradient, torch.outer(v, v) + 3e-3 * indefinite),
        "all ones": (gradient, torch.ones(n, n).double()),
        "zero column": (gradient, with_first_column(0.0)),
        "parallel columns": (gradient, with_first_column(3.0)),
        "opposite columns": (gradient, with_first_column(-1.0)),
        "g along the top eigenvector": (eigenvectors[:, eigenvalues.abs().argmax()], indefinite),
        "g along the least eigenvector": (eigenvectors[:, eigenvalues.abs().argmin()], indefinite),
        "g along a column": (indefinite[0], indefinite),
    }


def two_valued(f):
    """The paper's oracle, which answers +1 on a tie."""
    return lambda a, b: torch.where(f(a) >= f(b), 1, -1)
