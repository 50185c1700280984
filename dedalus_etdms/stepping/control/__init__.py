"""Choosing steps. A controller sees the integrator and its `Step`s, and nothing of Dedalus."""

from .base import Controller
from .error_control import ErrorControl
from .euler_comparison import EulerControl

__all__ = ["Controller", "ErrorControl", "EulerControl"]
