"""An application: the model, and how to run it against a plant."""

import copy
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, reduce
from operator import getitem
from pathlib import Path
from typing import Any, cast

from connectors.registry import CUSTOM, Capabilities, capabilities_of
from rto.config.declarations import declarations_of, with_fitted
from rto.config.files import Source, merged, read_file, read_tables
from rto.config.schema import FORMAT_VERSION, ApplicationFile, Setpoint
from rto.config.tables import validate
from rto.errors import listed, raise_mistakes
from rto.model.control_problem import ControlProblem
from rto.model.dynamic_checks import clashing_tables, needs_of_a_horizon
from rto.model.dynamic_model import DynamicModel
from rto.model.forecast import forecasts_of
from rto.model.model import Model
from rto.model.wiring import Wiring
from rto.records.cycle import Mode

_SAMPLES_TO_AN_INTERVAL = 4


class Application:
    """A checked application, built from the same tables as the file.

    >>> Application(setpoints={"c": {"start": 0}}, objective={"minimize": "(c - 1)^2"}).name
    'application'

    Raises InputError for a mistake in the tables. Only `name` is public; pass the object to
    `rto.check`, `rto.optimize`, `rto.run` or `rto.replay`.
    """

    def __init__(self, **tables: Any) -> None:
        self._compiled = _from_the_user(read_tables(tables, "application"))

    @property
    def name(self) -> str:
        return self._compiled.name

    def __repr__(self) -> str:
        return f"<Application {self.name!r}>"


def load(path: str | Path) -> Application:
    """Read an application file, or the shipped example of that name."""
    application = Application.__new__(Application)
    application._compiled = _from_the_user(read_file(path))
    application._compiled.path = path
    return application


def _from_the_user(source: Source) -> "Compiled":
    application = Compiled(source)
    if mistake := application.file.connector.kind_mistake():
        raise application.origins.error(("connector", "kind"), mistake)
    return application


ApplicationLike = Application | str | Path


def compiled(application: ApplicationLike) -> "Compiled":
    return (application if isinstance(application, Application) else load(application))._compiled


class Compiled:
    """What stands behind an Application, for use inside the package.

    One that `is_only_a_model` needs nothing to move or to optimise.
    """

    def __init__(self, source: Source, is_only_a_model: bool = False) -> None:
        self._source, self._is_only_a_model = source, is_only_a_model
        self.path: str | Path | None = None  # from which it can be loaded again
        self.origins = source.origins
        self.warnings = source.warnings
        self.tables: Mapping[str, Any] = {"format": FORMAT_VERSION, **source.tables}
        self.file = validate(ApplicationFile, self.tables, self.origins)
        self.connector_kind = self.file.connector.kind
        self.capabilities = capabilities_of(self.connector_kind)
        self.name = self.file.name or Path(source.main).stem
        self.declarations = with_fitted(declarations_of(self.file), self.file.fitted, self.origins)
        self.dynamic: DynamicModel | None = None
        self.forecasts = forecasts_of(self.declarations, self.unit_seconds, self.origins)
        self.origins.refuse(clashing_tables(self.file))
        if self.file.horizon is None:
            self.origins.refuse(needs_of_a_horizon(self.declarations))
            raise_mistakes([] if is_only_a_model else [*self._missing_tables(), *self.wiring.mistakes()])
        else:
            self.dynamic = DynamicModel(self.declarations, self.file.horizon, self.origins)

    @property
    def problem(self) -> ControlProblem | None:
        """If the application has a horizon."""
        return self.dynamic.problem if self.dynamic else None

    @cached_property
    def model(self) -> Model:
        """With a horizon, it is the model as it stands when that begins."""
        declarations = list(self.dynamic.without_horizon()) if self.dynamic else self.declarations
        return Model(declarations, self.origins, self.unit_seconds)

    @property
    def unit_seconds(self) -> float:
        """In the file's unit of time."""
        return self.file.horizon.unit_seconds if self.file.horizon else 1.0

    @cached_property
    def wiring(self) -> Wiring:
        return Wiring(self.file.connector, self.capabilities, self.model, self.file.batches)

    @property
    def time_unit(self) -> str:
        """Empty unless the horizon names one, since a bare number may be in any unit."""
        horizon = self.file.horizon
        return horizon.time_unit if horizon and "time_unit" in horizon.model_fields_set else ""

    @property
    def objective_unit(self) -> str:
        return self.dynamic.objective_unit if self.dynamic else self.model.objective_unit

    def on_connector(self, kind: str, capabilities: Capabilities) -> "Compiled":
        """The same application, with another connector in the place of the file's."""
        other = copy.copy(self)
        other.connector_kind, other.capabilities = kind, capabilities
        vars(other).pop("wiring", None)
        return other

    def on_custom_connector(self) -> "Compiled":
        """For a plant that the caller connects to. Raises InputError for a mistake in the tags."""
        other = self.on_connector(CUSTOM, capabilities_of(CUSTOM))
        raise_mistakes(other.wiring.mistakes())
        return other

    @property
    def is_on_custom_connector(self) -> bool:
        return self.connector_kind == CUSTOM

    @property
    def plant_name(self) -> str:
        """For a sentence."""
        settings, capabilities = self.file.connector, self.capabilities
        if not capabilities.is_real:
            return "the simulator" if capabilities.is_simulated else listed(settings.files)
        return settings.url or f"the connector {self.connector_kind}"

    def with_whole_setpoints(self, names: Collection[str]) -> "Compiled":
        """The same application, for a plant whose tags for those set points hold only whole numbers."""
        tables = copy.deepcopy(self._source.tables)
        for declaration in self.model.declarations:
            entry = declaration.entry
            if isinstance(entry, Setpoint) and declaration.name in names:
                table = reduce(getitem, declaration.key[:-1], cast(Any, tables))
                given = table[declaration.name]
                if not entry.resolution or entry.resolution % 1:
                    given = given if isinstance(given, dict) else {"start": given}
                    table[declaration.name] = given | {"resolution": math.ceil(entry.resolution) or 1}
        return self._with(replace(self._source, tables=tables))

    def with_keys(self, origin: str, **changes: Mapping[str, Any]) -> "Compiled":
        """The same application with those keys of those tables changed. A message names their `origin`."""
        return self._with(merged(self._source, changes, origin))

    def _with(self, source: Source) -> "Compiled":
        if source.tables == self._source.tables:
            return self
        other = Compiled(source, self._is_only_a_model)
        other.path = self.path
        return other.on_connector(CUSTOM, self.capabilities) if self.is_on_custom_connector else other

    @property
    def uses_mhe(self) -> bool:
        """Whether a run follows the plant in motion, and not only from one steady state to the next."""
        return any((self.file.horizon, self.file.transitions, self.file.estimator))

    @cached_property
    def sample(self) -> float:
        """A horizon's own is a share of its shortest interval."""
        if self.problem is None or "sample" in self.file.schedule.model_fields_set:
            return self.file.schedule.sample
        return self.unit_seconds * self.problem.shortest_interval / _SAMPLES_TO_AN_INTERVAL

    @property
    def simulated(self) -> bool:
        return self.capabilities.is_simulated

    @property
    def mode(self) -> Mode:
        if self.capabilities.is_recorded:
            return "advisory"
        return self.file.optimizer.mode or ("closed-loop" if self.simulated else "advisory")

    @property
    def tag_names(self) -> list[str]:
        """Everything that is read from the plant."""
        return self.wiring.reads

    def _missing_tables(self) -> Iterator[str]:
        if not self.model.setpoints:
            remedy = "Add a [setpoints] table with an entry such as flow = { start = 1, min = 0, max = 2 }."
            yield f"{self.origins.main}: setpoints: there is nothing to move. {remedy}"
        if not self.model.objectives:
            remedy = 'Add an [objective] table with minimize = "..." or maximize = "...".'
            yield f"{self.origins.main}: objective: there is nothing to optimise. {remedy}"
