"""What has been compiled for a model. It is traced again whenever the model has changed."""

import threading
import warnings
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from quip_torch.generation.checks import Unsupported
from quip_torch.generation.fingerprint import fingerprint

Step = TypeVar("Step")


class Compiled(Generic[Step]):
    """Holds no reference to its model, which must be free to go."""

    def __init__(self, load: Callable[[Any], Step], is_quiet: bool = False) -> None:
        self._load, self._is_quiet = load, is_quiet
        self._lock = threading.Lock()
        self._fingerprint: list[Any] = []
        self.step: Step | None = None

    def step_of(self, model: Any) -> Step | None:
        with self._lock:
            if fingerprint(model) != self._fingerprint:
                self.step, self._fingerprint = None, []
                try:
                    self.step = self._load(model)
                except Unsupported as reason:
                    self.tell(f"the model runs in eager mode, because {reason}")
                self._fingerprint = fingerprint(model)
            return self.step

    def tell(self, note: str) -> None:
        if not self._is_quiet:
            warnings.warn(f"quip: {note}", stacklevel=1)
