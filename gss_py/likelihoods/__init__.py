"""The likelihoods, a file for each family. Importing its module here registers a family."""

import gss_py.likelihoods.beta
import gss_py.likelihoods.binomial
import gss_py.likelihoods.cox
import gss_py.likelihoods.gamma
import gss_py.likelihoods.gaussian
import gss_py.likelihoods.inverse_gaussian
import gss_py.likelihoods.multinomial
import gss_py.likelihoods.negative_binomial
import gss_py.likelihoods.ordinal
import gss_py.likelihoods.poisson
import gss_py.likelihoods.quantile
import gss_py.likelihoods.student_t
import gss_py.likelihoods.tweedie
import gss_py.likelihoods.zero_inflated  # noqa: F401
from gss_py.likelihoods.base import KINDS, Likelihood
from gss_py.likelihoods.expansion import Expansion
from gss_py.likelihoods.spelling import family_names, likelihood_of

__all__ = ["KINDS", "Expansion", "Likelihood", "family_names", "likelihood_of"]
