"""The shapes of delays, for `EventModel.with_delays`. Each has a mean of one."""

from jaxrare.models.delays.laws import Fixed, Gamma, Law, LogNormal, Uniform, Weibull

__all__ = ["Fixed", "Gamma", "Law", "LogNormal", "Uniform", "Weibull"]
