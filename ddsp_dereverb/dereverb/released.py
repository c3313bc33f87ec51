"""The attributes and `state_dict` keys that `Chain` was released with, led to its algorithm."""

from typing import Any

from torch import Tensor, nn

from ddsp_dereverb import methods
from ddsp_dereverb.dereverb.algorithms.base import Algorithm
from ddsp_dereverb.dereverb.algorithms.masked import Masked
from ddsp_dereverb.dereverb.calibrated.fit import told_of_fit
from ddsp_dereverb.dereverb.cleaned import Cleaned
from ddsp_dereverb.dereverb.room import Room
from ddsp_dereverb.reductions import Reductions

NAMES = ("restoring", "network", "linear", "prediction", "calibrated", "tail")
_RESTORING = {
    "restoring": "chain",
    "network": "chain.network",
    "linear": "chain.inverse.linear",
    "prediction": "chain.prediction",
    "calibrated": "chain.inverse",
}
# Where each name is in each algorithm. A tensor is saved once, under the first name that has it.
PLACES = {
    "restoring": _RESTORING,
    "restoring alone": _RESTORING,
    "masked": {
        "network": "prediction.network",
        "linear": "inverse.linear",
        "prediction": "prediction",
        "calibrated": "inverse",
        "tail": "tail",
    },
    "mask alone": {"network": "network"},
    "inverse": {"linear": "linear"},
    "cepstral": {"linear": "linear"},
    "mar": {"prediction": "prediction"},
    "own": {"prediction": "module"},
}
# Released states hold these even for methods that never ran them.
IDLE = ("linear.", "prediction.epsilon.")


def rename(state: dict[str, Any], prefix: str, beginnings: dict[str, str]) -> None:
    """Give each key under `prefix` the first new beginning that is listed for it."""
    for key in list(state):
        if old := next((old for old in beginnings if key.startswith(f"{prefix}{old}.")), None):
            state[prefix + beginnings[old] + key.removeprefix(prefix + old)] = state.pop(key)


class ReleasedNames(nn.Module):
    """Each of `NAMES` is a part of the algorithm, or None if that has no such part."""

    algorithm: Algorithm
    room: Room | None
    rooms: list[Room]
    _method: str

    def _paths(self) -> dict[str, str]:
        parts = dict(self.algorithm.named_modules(remove_duplicate=False))
        places = PLACES.get(self.algorithm.name, {})
        return {name: f"algorithm.{path}" for name, path in places.items() if path in parts}

    def __getattr__(self, name: str) -> Any:
        if name not in NAMES:
            return super().__getattr__(name)
        path = self._paths().get(name)
        unused = path is None or (name == "calibrated" and self.room is None)
        return None if unused else self.get_submodule(str(path))

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in NAMES:
            return super().__setattr__(name, value)
        present, given = (getattr(x, "_orig_mod", x) for x in (getattr(self, name), value))
        if not isinstance(given, type(present)):
            raise AttributeError(
                f"the {self.algorithm.name} algorithm has no place for a {type(given).__name__} "
                f"as its {name}; make a new Dereverb, and give it that as `tuned`"
            )
        if present is not None:
            owner, _, attribute = self._paths()[name].rpartition(".")
            setattr(self.get_submodule(owner), attribute, value)

    def state_dict(self, *args: Any, prefix: str = "", **kwargs: Any) -> Any:  # type: ignore[override]
        state = super().state_dict(*args, prefix=prefix, **kwargs)
        rename(state, prefix, {path: name for name, path in self._paths().items()})
        return state

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        rename(state, prefix, self._paths())
        for key in [key for key in state if key.startswith(tuple(prefix + x for x in IDLE))]:
            del state[key]
        super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A released pickle holds the parts side by side, and is given their algorithm."""
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        if "algorithm" in self._modules:
            return
        held: dict[str, Any] = vars(self) | self._modules
        self._modules = {}
        for name in (*NAMES, "method", "kind", "reductions"):
            vars(self).pop(name, None)
        self._method, self.rooms = held["method"], held.get("rooms", [])
        parts = [held.get(name) for name in ("restoring", "linear", "network", "prediction")]
        usable = [x for x in parts if x is not None and methods.can_use(self._method, [x])]
        weights = usable[:1] if held.get("restoring") else usable
        self.algorithm = methods.find_row(self._method, weights).build(weights)
        for name in NAMES:
            if held.get(name) is not None and getattr(self, name) is not None:
                setattr(self, name, held[name])
        if held.get("restoring"):
            self.reductions = held["reductions"]

    @property
    def kind(self) -> str:
        return self.algorithm.response

    @property
    def reductions(self) -> Reductions:
        return self.algorithm.reductions or Reductions()

    @reductions.setter
    def reductions(self, reductions: Reductions) -> None:
        if self.algorithm.reductions is None:
            raise AttributeError(f"the {self.algorithm.name} algorithm has no reductions to set")
        self.algorithm.reductions = reductions

    def blind(self, audio: Tensor, rate: int) -> Tensor:
        """What comes before the network when no response can be inverted."""
        masked = self.algorithm
        if not isinstance(masked, Masked):
            masked = Masked().to(audio).requires_grad_(False)
            masked.prediction = self.prediction or masked.prediction
        return masked.blind(audio, rate, None if self.network else self.room)

    def with_profile(self, audio: Tensor, rate: int) -> Cleaned:
        """What comes before the network when there is a profile."""
        assert self.room is not None and self.calibrated is not None
        if isinstance(self.algorithm, Masked):
            return self.algorithm.with_profile(audio, rate, self.room)
        found = self.calibrated(audio, self.room.calibration(self.kind, rate, audio), rate)
        return told_of_fit(found.inverted, found.fit, found.audible)
