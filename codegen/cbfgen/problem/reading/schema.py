"""The keys of the problem file and the types of their values."""

import math
import re
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    StrictBool,
    StrictInt,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from cbfgen.problem.log_settings import LogSettings

# A bundle's header is NAME.h, and must not hide one that a compiler or firmware includes.
_SYSTEM_HEADERS = re.compile(
    r"assert|complex|ctype|errno|features|fenv|float|inttypes|limits|locale|math|setjmp|signal|std(arg|bool|def"
    r"|int|io|lib)|strings?|time|unistd|wchar|arduino|alloca|endian",
    re.IGNORECASE,
)


def _scalar(value: Any) -> float | str:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError("expected a number, or an expression in quotes")
    if not isinstance(value, str) and ((abs(value) > 1e308 and abs(value) != math.inf) or value != value):
        raise ValueError("expected a number that floating point can hold")
    return value if isinstance(value, str) else float(value)


def _pair(value: Any) -> Any:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError("expected [low, high]")
    return value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _cost(value: Any) -> dict[str, float | str] | list[list[float | str]]:
    if isinstance(value, dict):
        return {name: _scalar(weight) for name, weight in value.items()}
    if not isinstance(value, list) or not all(isinstance(row, list) for row in value):
        raise ValueError("expected a table of input = weight, or a matrix such as [[2, 1], [1, 2]]")
    return [[_scalar(entry) for entry in row] for row in value]


def _or_automatic(value: Any, as_table: ValidatorFunctionWrapHandler) -> Any:
    """The word stands for a table that the fit will fill. `Document.finds_regions` tells that it was there."""
    if isinstance(value, str) and value != "auto":
        raise ValueError('expected "auto", or a table [regions] of name = condition')
    return as_table({} if value == "auto" else value)


def _identifier(name: str) -> str:
    if not re.fullmatch(r"[^\W\d]\w{0,63}", name):
        raise ValueError("a name is a letter, then up to 63 letters, digits and underscores")
    return name


def _label(name: str) -> str:
    if not re.fullmatch(r"\w[\w .-]{0,63}", name):
        raise ValueError("a name has up to 64 letters, digits, spaces and the marks _ . -")
    return name


def _prefix(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name):
        raise ValueError(
            "it prefixes every C name: use a letter, then up to 39 letters, digits and underscores"
        )
    if _SYSTEM_HEADERS.fullmatch(name):
        raise ValueError(f"{name}.h would hide a system header. Choose another, such as '{name}_filter'")
    return name


Scalar = Annotated[float | str, PlainValidator(_scalar)]
Cost = Annotated[dict[str, float | str] | list[list[float | str]], PlainValidator(_cost)]
Range = Annotated[list[Scalar], BeforeValidator(_pair)]
Scalars = Annotated[list[Scalar], BeforeValidator(_listed)]
Names = Annotated[list[str], BeforeValidator(_listed)]
Name = Annotated[str, AfterValidator(_identifier)]
Label = Annotated[str, AfterValidator(_label)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class RateTable(Table):
    rate: Scalars | None = None
    alpha: Scalars | None = None

    @property
    def is_plain(self) -> bool:
        return self.rate is None and self.alpha is None


class BarrierTable(RateTable):
    h: Scalar
    margin: Scalar = 0.0
    each: Names = []


class GoalTable(RateTable):
    V: Scalar
    weight: Scalar = 1.0


class ConstraintTable(Table):
    rule: str
    region: Names = []


class JumpTable(Table):
    source: Annotated[str | None, Field(alias="from")] = None
    to: str | None = None
    states: dict[str, Scalar] = {}


class LearningTable(Table):
    gp: Literal["auto", "paper"] = "auto"
    features: Names | None = None
    beta: Scalar = "calibrated"
    confidence: Scalar = 0.95
    norm_bound: Scalar | dict[str, Scalar] | None = None
    window: Scalar = "auto"
    learn: Names | None = None
    guard: dict[str, Scalar] = {}


class OnlineTable(Table):
    delay: Scalar | dict[str, Scalar] | None = None
    lag: Scalar | dict[str, Scalar] | None = None
    slew: Scalar | dict[str, Scalar] | None = None
    margin: Scalar | dict[str, Scalar] | None = None


class SensorTable(Table):
    noise: Scalar | None = None
    resolution: Scalar | None = None
    delay: Scalar | None = None
    period: Scalar | None = None
    timeout: Scalar | None = None


class PlantSensorTable(Table):
    resolution: Scalar | None = None
    delay: Scalar | None = None
    period: Scalar | None = None
    stray: Scalar | None = None
    silent: Range | None = None
    frozen: Range | None = None
    reset: Scalar | None = None


class BackupTable(Table):
    inputs: dict[str, Scalar] = {}
    horizon: Scalar | None = None


class LimitsTable(RateTable):
    margin: Scalar = 0.0


class PlaceTable(Table):
    link: str
    at: list[Scalar] = [0.0, 0.0, 0.0]


class LoadTable(PlaceTable):
    mass: Scalar


class RobotTable(Table):
    urdf: str
    input: Literal["torque", "velocity", "position"] = "torque"
    servo_time: Scalar | dict[str, Scalar] | None = None
    cost: Literal["equal", "inertia"] = "equal"
    posture: dict[str, Scalar] = {}
    locked: dict[str, Scalar] = {}
    rotor_inertia: Scalar | dict[str, Scalar] | list[Scalar] | None = None
    gravity_compensated: StrictBool = False
    points: dict[Name, PlaceTable] = {}
    spheres: dict[str, list[list[Scalar]]] = {}
    joint_limits: LimitsTable | None = None
    speed_limits: LimitsTable | None = None
    self_collision: StrictBool | LimitsTable = False


class ScanTable(Table):
    topic: str
    pose: list[Scalar]
    blind: Scalar


class GroupTable(Table):
    slots: StrictInt | None = None
    signals: dict[Name, Range] = {}
    rates: dict[str, Scalar] = {}
    rows: list[dict[Name, Scalar]] = []
    scan: ScanTable | None = None


class TruthTable(Table):
    loads: dict[Label, LoadTable] = {}
    torques: dict[str, Scalar] = {}
    parameters: dict[Name, Scalar] = {}
    dynamics: dict[str, Scalar] = {}
    outputs: dict[str, Scalar] = {}


class PlantRegionTable(TruthTable):
    where: str | None = None


class PlantTable(TruthTable):
    start: dict[str, Scalar]
    duration: Scalar
    reference: dict[str, Scalar] = {}
    noise: dict[str, Scalar] = {}
    signals: dict[str, Scalar] = {}
    delay: Scalar | dict[str, Scalar] | None = None
    lag: Scalar | dict[str, Scalar] | None = None
    sensors: dict[str, PlantSensorTable] = {}
    regions: dict[str, PlantRegionTable] = {}
    jumps: dict[Label, JumpTable] = {}
    groups: dict[str, list[dict[str, Scalar]]] = {}
    scene: dict[Label, Scalars] = {}


class ProblemFile(Table):
    name: Annotated[str, AfterValidator(_prefix)]
    dt: Scalar
    periodic: Names = []
    parameters: dict[Name, Scalar] = {}
    states: dict[Name, Range]
    signals: dict[Name, Range] = {}
    inputs: dict[Name, Range]
    robot: RobotTable | None = None
    groups: dict[Name, GroupTable] = {}
    definitions: dict[Name, Scalar] = {}
    dynamics: dict[str, Scalar]
    outputs: dict[Name, Scalar] = {}
    sensors: dict[str, SensorTable] | None = None
    rates: dict[str, Scalar] = {}
    mass_matrix: dict[str, Scalars] = {}
    regions: Annotated[dict[Label, str], WrapValidator(_or_automatic)] = {}
    jumps: dict[Label, JumpTable] = {}
    barriers: dict[Label, BarrierTable]
    goals: dict[Label, GoalTable] = {}
    constraints: dict[Label, ConstraintTable] = {}
    cost: Cost = {}
    fallback: dict[str, Scalar] = {}
    learning: LearningTable = LearningTable()
    online: OnlineTable | None = None
    backup: BackupTable | None = None
    log: LogSettings = LogSettings()
    plant: PlantTable | None = None

    @model_validator(mode="before")
    @classmethod
    def _robot_fills_tables(cls, data: Any) -> Any:
        filled = ("states", "inputs", "dynamics", "barriers") if "robot" in data else ()
        return {table: {} for table in filled} | data
