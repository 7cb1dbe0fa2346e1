"""What the driver gives back."""

from dataclasses import dataclass, field

import numpy as np

from jqvp.engines.gibbs.diagnostics import Diagnostics


@dataclass(frozen=True, eq=False)
class Run:
    """The chains of one data set, in the sampler's units, with all that it takes to go on.

    Attributes:
        draws: Each parameter's draws, (chain, draw, ...).
        state: The fields of each chain's last `State`, (chain, ...).
        keys: Each chain's key, (chain, 2). Iteration n uses the key with n folded in.
        sweeps: The iterations that each chain has made, warm-up included.
        warmup: The iterations before the first that counts.
        thin: The iterations from one draw to the next.
        interrupted: Whether Ctrl-C ended the run.
        near: For near rows, their `centre` and `size`. Otherwise empty.
        refused: The iterations that each chain has made beyond `sweeps`, for refused draws.
        diagnostics: Those of the coefficients, if the driver computed them.
        own_code: The digest of any prior of the user's under which the draws were made.
    """

    draws: dict[str, np.ndarray]
    state: dict[str, np.ndarray]
    keys: np.ndarray
    sweeps: int
    warmup: int
    thin: int
    interrupted: bool = False
    diagnostics: Diagnostics | None = None
    near: dict[str, np.ndarray] = field(default_factory=dict)
    refused: np.ndarray | int = 0
    own_code: str = ""

    @property
    def length(self) -> int:
        """The draws in each chain."""
        return self.draws["alpha"].shape[1] if self.draws else 0
