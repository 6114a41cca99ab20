"""What OPC UA adds to the rig file's [plcs] and [signals]."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, model_validator

from rigloop.drivers import settings as common
from rigloop.drivers.opcua.address import Node, parse_node, parse_server
from rigloop.drivers.scaling import COUNT_RANGES, DataType
from rigloop.files.secrets import Login
from rigloop.files.toml import KeyProblem, Section
from rigloop.files.value_types import Label, off_when_false, shorthand_for

LOGIN = Login("RIGLOOP_OPCUA_USERNAME", "RIGLOOP_OPCUA_PASSWORD")

_SECURITY_CURE = (
    'Give it as { server_cert_file = "plc.der", username = "operator" }, or as false to let '
    "anyone on the network read and forge the traffic."
)
_TIMEOUT = 1.0  # a PLC serves OPC UA in the time that its program leaves over
_WHOLE_FROM = 200  # a scaled signal with this many counts or more is taken for a whole number
_MAKES = (None, "m241", "m340")

NodeText = Annotated[str, AfterValidator(lambda text: str(parse_node(text)))]


class OpcUaRun(common.RunSettings):
    address: NodeText


class OpcUaSignal(common.SignalSettings):
    """The server gives each node's type. `type` is for what is done without the server."""

    OVERLAP_CURE = "Give each a node of its own."

    address: NodeText
    type: DataType | None = None
    status: Annotated[NodeText | None, common.STATUS_OR_FALSE] = None
    readback: NodeText | None = None
    run: Annotated[OpcUaRun | None, shorthand_for("address")] = None

    @property
    def location(self) -> Node:
        return parse_node(self.address)

    @property
    def data_type(self) -> str:
        if self.type or self.cycle:
            return self.type or "bit"
        ends = self.count_ends if self.raw or self.is_plainly_scaled else ()
        if ends and max(ends) - min(ends) >= _WHOLE_FROM:
            return _type_for(ends)
        return "float32"

    @classmethod
    def word_at(cls, address: str) -> Self:
        return cls(address=address, type="int16")

    def run_point(self) -> Self:
        assert self.run
        words = self.run.off, self.run.on
        held_in = "bit" if words == (0, 1) else _type_for(words)
        return super().run_point().model_copy(update={"type": held_in})

    @model_validator(mode="after")
    def _type_fits(self) -> Self:
        if self.cycle:  # a relay's node holds 0 or 1, whatever its range
            return self
        if self.type == "bit":
            if self.raw or self.readback or self.is_plainly_scaled or self.invalid:
                message = "a bit takes no raw, scale or invalid, and a readback only with a cycle."
                raise KeyProblem(["type"], message)
        elif not all(self.count_range[0] <= end <= self.count_range[1] for end in self.count_ends):
            message = "holds {:.0f} to {:.0f}, which the range exceeds.".format(*self.count_range)
            raise KeyProblem(["type"], f"{message} Correct one of them.")
        return self


def _type_for(counts: tuple[float, ...]) -> str:
    """The smallest whole type that holds them."""
    for name in ("int16", "uint16", "int32", "uint32"):
        if COUNT_RANGES[name][0] <= min(counts) and max(counts) <= COUNT_RANGES[name][1]:
            return name
    return "float32"


class OpcUaWatchdog(common.WatchdogSettings):
    beat: NodeText
    echo: NodeText


class Security(Section):
    """Without `cert_file`, this PC's own certificate is used, and made if there is none."""

    policy: Literal["Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"] = (
        "Basic256Sha256"
    )
    mode: Literal["SignAndEncrypt", "Sign"] = "SignAndEncrypt"
    server_cert_file: Label
    cert_file: Label | None = None
    key_file: Label | None = None
    username: Label | None = None
    password_file: Label | None = None

    @model_validator(mode="before")
    @classmethod
    def _no_password(cls, table: Any) -> Any:
        return LOGIN.refuse_password_key(table)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.key_file and not self.cert_file:
            raise KeyProblem(["key_file"], "needs cert_file too.")
        if not self.server_cert_file.strip():
            raise KeyProblem(["server_cert_file"], 'must name a file, such as "plc.der".')
        return self


class OpcUaPlc(common.PlcSettings):
    SIGNAL = OpcUaSignal

    url: Annotated[str, AfterValidator(lambda url: str(parse_server(url)))]
    security: Annotated[Security | None, off_when_false(_SECURITY_CURE)] = None
    watchdog: Annotated[OpcUaWatchdog | None, off_when_false(common.WATCHDOG_CURE)] = None

    @property
    def identity(self) -> str:
        return parse_server(self.url).identity

    @model_validator(mode="before")
    @classmethod
    def _no_password(cls, table: Any) -> Any:
        return LOGIN.refuse_password_key(table)

    @model_validator(mode="before")
    @classmethod
    def _default_timeout(cls, table: Any) -> Any:
        """A request that gets no reply must leave time for the next beat."""
        if not isinstance(table, dict) or "timeout" in (keys := common.folded_table(table)):
            return table
        watchdog = common.folded_table(keys.get("watchdog")).get("timeout")
        is_short = isinstance(watchdog, int | float) and 0.1 < watchdog < 3 * _TIMEOUT
        return table | {"timeout": watchdog / 3 if watchdog and is_short else _TIMEOUT}

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if "security" not in self.model_fields_set:
            raise KeyProblem(["security"], f"is required. {_SECURITY_CURE}")
        if self.make not in _MAKES:
            raise KeyProblem(
                ["make"],
                f'{self.make} has no OPC UA server. Use "m241" for an M241 or M262, and "m340" '
                "for an M580. For any other PLC, leave it out.",
            )
        return self
