"""The paper's quantum gradient estimator, simulated. A simulation is always slower than the classical method."""

from rlhfcomp.quantum.gradient import Found, QuantumGradient, gradient_direction

__all__ = ["Found", "QuantumGradient", "gradient_direction"]
