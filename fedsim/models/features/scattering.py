"""The wavelet scattering transform of Bruna and Mallat, at two scales and eight angles.

Filters, padding and channel order are Kymatio's, so published results carry over. The images
are small, so each Fourier transform is a dense matrix product along one axis, and the batch is
the last axis throughout: every step is then a real product over contiguous memory.
"""

import numpy as np
import torch
from torch import Tensor

from fedsim.errors import InputError

ANGLES = 8
STRIDE = 4
PATHS = 1 + 2 * ANGLES + ANGLES**2
MIN_SIDE = 8
MAX_SIDE = 256

# Padded pixels per pass. More would push the intermediate maps out of the processor's cache.
_PIXELS_PER_PASS = 16 * 36 * 36


def output_shape(channels: int, height: int, width: int) -> tuple[int, int, int]:
    """The shape of one image's coefficients. Refuses a size that the transform cannot take."""
    if channels < 1 or not MIN_SIDE <= min(height, width) <= max(height, width) <= MAX_SIDE:
        raise InputError(
            f"Scattering features need images of {MIN_SIDE} to {MAX_SIDE} pixels a side, channels "
            f"first, not {channels} × {height} × {width}. Reshape them, or choose another model."
        )
    return channels * PATHS, height // STRIDE, width // STRIDE


class Scattering:
    """Maps float32 images (n, C, H, W) to coefficients (n, 81 C, H // 4, W // 4).

    Each channel gives its local average, 16 first-order maps (fine scale first), and 64
    second-order maps (ordered by the fine angle, then by the coarse one).
    """

    def __init__(self, height: int, width: int) -> None:
        output_shape(1, height, width)
        rows, columns = (STRIDE * (side // STRIDE + 2) for side in (height, width))
        self._pass = max(1, _PIXELS_PER_PASS // (rows * columns))
        # The source pixel of each padded one.
        self._rows, self._columns = _reflection(height, rows), _reflection(width, columns)
        self._fine, self._coarse = (_Wavelets(rows, columns, step) for step in (1, 2))
        self._windows = {step: (_window(rows, step), _window(columns, step)) for step in (1, 2)}

    def __call__(self, images: Tensor) -> Tensor:
        count, channels, height, width = images.shape
        planes = images.reshape(-1, height, width)
        result = torch.empty(len(planes), *output_shape(1, height, width))
        for start in range(0, len(planes), self._pass):
            part = slice(start, start + self._pass)
            result[part] = self._scatter(planes[part].permute(1, 2, 0)).permute(3, 2, 0, 1)
        return result.view(count, *output_shape(channels, height, width))

    def _scatter(self, planes: Tensor) -> Tensor:
        """(H, W, n) to (H // 4, W // 4, 81, n)."""
        padded = planes[self._rows][:, self._columns].contiguous()
        fine = self._fine(padded)
        second = self._average(self._coarse(fine), 2)
        maps = [
            self._average(padded, 1),
            self._average(fine, 1),
            self._average(self._coarse(padded), 2),
            second.unflatten(2, (ANGLES, ANGLES, -1)).transpose(2, 3).flatten(2),
        ]
        return torch.cat(maps, dim=2).unflatten(2, (PATHS, -1))

    def _average(self, maps: Tensor, step: int) -> Tensor:
        return _separable(*self._windows[step], maps)


class _Wavelets:
    """The modulus of the convolution with each Morlet wavelet of a scale, every `step` pixels.

    In a basis of cosines and sines along each axis, filtering and subsampling mix only the
    frequencies that alias or differ in sign. They are one small real matrix for each frequency
    of the output, at half the cost of complex transforms.
    """

    def __init__(self, rows: int, columns: int, step: int) -> None:
        self._group = 2 * step
        down, across = _aliases(rows, step), _aliases(columns, step)
        self._analysis = _analysis(down, rows), _analysis(across, columns)
        self._synthesis = _synthesis(rows, step), _synthesis(columns, step)
        spectra = np.stack([_morlet(rows, columns, step, angle) for angle in range(ANGLES)])
        signs = np.array([1, -1])
        spectra = spectra[:, np.multiply.outer(signs, down)][..., np.multiply.outer(signs, across)]
        euler = np.array([[1, 1j], [1, -1j]])  # exp(±ix) in terms of cos x and sin x
        mixing = np.einsum("su,sc->suc", euler, euler.conj())
        gains = np.einsum("lspatqb,suc,tvd->puqvlacbd", spectra, mixing, mixing)
        gains = np.stack([gains.real, gains.imag], axis=4)
        self._gains = _tensor(gains.reshape(-1, 4 * ANGLES, self._group**2))

    def __call__(self, maps: Tensor) -> Tensor:
        """(rows, columns, n) to (rows / step, columns / step, 8 n), the angle varying slowest."""
        count, group = maps.shape[-1], self._group
        down, across = self._synthesis
        spectrum = _separable(*self._analysis, maps)
        groups = spectrum.view(-1, 1, group, across.shape[1] // 2, group, count).transpose(2, 3)
        filtered = self._gains @ groups.expand(-1, 2, -1, -1, -1, -1).reshape(-1, group**2, count)
        parts = _separable(down, across, filtered.view(down.shape[1], across.shape[1], -1))
        real, imaginary = parts.chunk(2, dim=2)
        return (real * real).addcmul_(imaginary, imaginary).sqrt_()


def _aliases(size: int, step: int) -> np.ndarray:
    """For each frequency from zero up of a subsampled axis, the `step` that fold onto it."""
    samples = size // step
    return np.arange(samples // 2 + 1)[:, None] + samples * np.arange(step)


def _analysis(frequencies: np.ndarray, size: int) -> Tensor:
    """A cosine row and a sine row for each frequency."""
    phases = np.outer(frequencies, np.arange(size)) * (2 * np.pi / size)
    return _tensor(np.stack([np.cos(phases), np.sin(phases)], axis=1).reshape(-1, size))


def _synthesis(size: int, step: int) -> Tensor:
    samples = size // step
    waves = _analysis(np.arange(samples // 2 + 1), samples) / size
    waves[[0, -2]] /= 2  # the lowest and highest frequencies are their own negatives
    return waves.T.contiguous()


def _morlet(rows: int, columns: int, dilation: int, angle: int) -> np.ndarray:
    """The spectrum, which is real, of a zero-mean Morlet wavelet wrapped around the grid."""
    sigma, frequency, slant = 0.8 * dilation, 0.75 * np.pi / dilation, 4 / ANGLES
    theta = (ANGLES // 2 - 1 - angle) * np.pi / ANGLES
    y, x = _offsets(rows)[:, :, None, None], _offsets(columns)
    along, across = y * np.cos(theta) + x * np.sin(theta), x * np.cos(theta) - y * np.sin(theta)
    envelope = np.exp(-(along**2 + (slant * across) ** 2) / (2 * sigma**2))
    wave = np.exp(1j * frequency * along)
    wavelet = envelope * (wave - np.average(wave, weights=envelope))
    return np.fft.fft2(wavelet.sum(axis=(0, 2))).real * slant / (2 * np.pi * sigma**2)


def _window(size: int, step: int) -> Tensor:
    """Along one axis of a map sampled every `step` pixels: blur, subsample, drop the padding."""
    sigma, samples = 1.6, size // step
    gaussian = np.exp(-(_offsets(size) ** 2) / (2 * sigma**2)).sum(axis=0)
    spectrum = np.fft.fft(gaussian / (np.sqrt(2 * np.pi) * sigma)).real
    kernel = np.fft.ifft(spectrum[np.r_[: samples // 2, -samples // 2 : 0]]).real
    centres = np.arange(1, size // STRIDE - 1) * (STRIDE // step)
    return _tensor(kernel[centres[:, None] - np.arange(samples)])


def _offsets(size: int) -> np.ndarray:
    """(2, size): each point of a circle as an offset from zero, going either way round."""
    return np.arange(-size, size).reshape(2, size)


def _reflection(size: int, padded: int) -> Tensor:
    extra = padded - size
    return torch.from_numpy(np.pad(np.arange(size), (extra // 2, (extra + 1) // 2), "reflect"))


def _separable(down: Tensor, across: Tensor, maps: Tensor) -> Tensor:
    """Apply one matrix along each of the first two axes of (rows, columns, n)."""
    half = (down @ maps.flatten(1)).view(len(down), *maps.shape[1:])
    return torch.bmm(across.expand(len(down), -1, -1), half)


def _tensor(array: np.ndarray) -> Tensor:
    # Entries that are zero but for rounding lead to subnormal products, which are slow.
    return torch.from_numpy(np.where(abs(array) < 1e-10, 0, array).astype(np.float32, order="C"))
