"""Fixed maps from an example to features: scattering, principal components and their cache."""

from fedsim.models.features.wavelets import scattering_features

__all__ = ["scattering_features"]
