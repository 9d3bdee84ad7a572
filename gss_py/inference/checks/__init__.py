"""Checks of a fit that become its notes. The thresholds are set so that an ordinary good fit passes all."""

from gss_py.inference.checks.diagnosis import diagnose
from gss_py.inference.checks.dispersion import is_binary, overdispersion
from gss_py.inference.checks.ordering import sorted_by_response
from gss_py.inference.checks.smoothing import interpolation_note

__all__ = ["diagnose", "interpolation_note", "is_binary", "overdispersion", "sorted_by_response"]
