"""Settings and a user's code as a folder records them, so that a run can resume."""

import json
from typing import Any

from jqvp.engines.settings import Settings
from jqvp.identity import describe
from jqvp.storage.folders import Added


def settings_identity(settings: Settings) -> dict[str, Any]:
    """The options of a fit. One that is at its default may be missing from an older folder."""

    def marked(value: Any, default: Any) -> Any:
        if isinstance(value, dict) and isinstance(default, dict) and default:
            return {name: marked(part, default.get(name)) for name, part in value.items()}
        return Added(value) if value == default else value

    defaults = Settings.parse(model=settings.model)  # whose engine is the sampler
    options = marked(json.loads(settings.to_json()), json.loads(defaults.to_json()))
    if "normal_on_mean" in options:
        doubt = "Prior(normal=...) held for the common slope then, and holds for the mean slope now"
        options["normal_on_mean"] = Added(True, doubt)
    return options


def code_identity(code: Any, name: str) -> dict[str, Added]:
    """All that a user's function or object holds, and the global values that it reads.

    Those may be switches or counters that no result depends on, so a change is only warned of.
    """
    holds, reads, has_objects = describe(code)
    doubt = f"the folder does not record the state of {name!r}" if has_objects else ""
    return {"holds": Added(holds, doubt), "globals": Added(reads, binding=False)}
