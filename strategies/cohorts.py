"""The old home of `fedsim.privacy.sampling`."""

from fedsim.privacy.sampling import Cohorts, Place

__all__ = ["Cohorts", "Place"]
