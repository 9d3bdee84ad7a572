from gss_py.problems.designs import SamplingPlan, design

__all__ = ["SamplingPlan", "design"]
