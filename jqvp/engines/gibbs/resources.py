"""How a request is cut to fit the machine."""

from typing import Any

import jax
import numpy as np

from jqvp.engines.cores import core_count
from jqvp.engines.gibbs.program import Layout, default_devices
from jqvp.engines.gibbs.stopping import most_kept
from jqvp.engines.settings import Settings
from jqvp.kernels.columns import block_width
from jqvp.memory import require_memory

# About a tenth of a second on a CPU: short enough for the progress bar and Ctrl-C.
_CHUNK_OPERATIONS = 4e8
# A batch's draws on the host. It is no share of the free memory, so draws never depend on the load.
_BATCH_BYTES = 2**32
# A card samples one batch while the host finishes another. Together they take this share of it.
BATCHES_ON_A_CARD, _CARD_SHARE = 2, 0.6


def kept_bytes(settings: Settings, size: int, draws: int | None = None) -> int:
    """The size of one fit's draws, with its coefficients in the user's units."""
    per_draw = (
        (len(settings.quantiles) + 1) * (size + 1) * (3 * np.dtype(settings.dtype).itemsize + 8)
    )
    return settings.chains * (draws or most_kept(settings)) * per_draw


def _working_bytes(settings: Settings, length: int, size: int) -> int:
    """What one chain needs on its device during an iteration."""
    levels, width = len(settings.quantiles), block_width(length, size) + 2
    numbers = length * (2 * levels + 2 * size) + width**2 * (min(length, 512) + 12 * levels)
    return numbers * np.dtype(settings.dtype).itemsize


def require_room(settings: Settings, shape: tuple[int, ...], draws: int | None = None) -> None:
    """Refuse a fit, to covariates of this shape, that would not fit in memory."""
    length, size = shape
    working = min(settings.chains, core_count()) * _working_bytes(settings, length, size)
    require_memory(
        2 * kept_bytes(settings, size, draws) + working + 16 * length * size,
        f"Fitting {length:,} rows and {size} covariates at {len(settings.quantiles)} quantiles",
        "keep fewer draws (a smaller draws with a larger thin), use fewer chains or quantiles, "
        "or set dtype='float32'",
    )


def chunk_slots(levels: int, length: int, size: int) -> int:
    """How many draws one call makes."""
    width = block_width(length, size) + 1
    operations = levels * (size + 1) / width * (length * (100 + width**2) + 20 * width**3)
    return int(np.clip(_CHUNK_OPERATIONS / operations, 2, 256))


def card_memory(device: Any) -> int:
    """The bytes that JAX may use on an accelerator, whatever is in use."""
    return (device.memory_stats() or {}).get("bytes_limit", 2**32)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether a device has refused an allocation, as it does when another process shares it."""
    return isinstance(error, jax.errors.JaxRuntimeError) and "RESOURCE_EXHAUSTED" in str(error)


def narrowed(layout: Layout, count: int) -> Layout:
    """The layout for a batch of only `count` data sets. Powers of two keep the programs few."""
    needed = 2 ** (-(-count // layout.devices) - 1).bit_length()
    # A batch of one may take near rows, whose draws would differ from those in a wider one.
    return layout._replace(datasets=min(layout.datasets, max(needed, 2)))


def choose_layout(settings: Settings, shape: tuple[int, ...], total: int | None) -> Layout:
    """The shape of a call, for `total` data sets like this one. It never depends on the cores.

    A CPU takes one chain in a call, which stays in its cache, and threads fill the cores. An
    accelerator takes every chain of as many data sets as its memory holds.
    """
    length, size = shape
    devices = default_devices()[:total]
    share = -(-total // len(devices)) if total else 256
    slots = chunk_slots(len(settings.quantiles), length, size)
    if devices[0].platform == "cpu":
        return Layout(len(devices), min(settings.batch_size or 1, share), 1, slots, devices[0])

    slots = max(slots, 32)
    on_device = settings.chains * _working_bytes(settings, length, size) + kept_bytes(
        settings, size, slots
    )
    room = min(
        _CARD_SHARE / BATCHES_ON_A_CARD * card_memory(devices[0]) / on_device,
        _BATCH_BYTES / kept_bytes(settings, size),
    )
    fitting = 2 ** int(np.log2(max(room, 1)))
    return Layout(
        len(devices), min(settings.batch_size or fitting, share), settings.chains, slots, devices[0]
    )
