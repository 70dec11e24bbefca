"""OPC UA, by asyncua."""

import os
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from asyncua import ua
from asyncua.client.client import Client
from asyncua.crypto import security_policies
from cryptography import x509

from lpvdpc_jax.links import keys
from lpvdpc_jax.links.link import Protocol, Refused, never_linger, silence
from lpvdpc_jax.links.points import Point, Reading, typed

_FILES = ("certificate", "private_key", "server_certificate")
_TYPES = {
    "Boolean": "bool",
    "SByte": "int8",
    "Byte": "uint8",
    "Float": "float32",
    "Double": "float64",
}
_TYPES |= {f"{sign}Int{n}": f"{sign.lower()}int{n}" for sign in ("", "U") for n in (16, 32, 64)}
_SESSION = 20.0  # Seconds. A PLC has few sessions, so one that is cut off must soon end.


def _application(certificate: Path) -> str:
    """Its URI, which a server checks against the client's."""
    content = certificate.read_bytes()
    load = x509.load_pem_x509_certificate if b"BEGIN" in content else x509.load_der_x509_certificate
    try:
        names = load(content).extensions.get_extension_for_class(x509.SubjectAlternativeName)
        return names.value.get_values_for_type(x509.UniformResourceIdentifier)[0]
    except (ValueError, IndexError, x509.ExtensionNotFound):
        raise ValueError(
            "link.certificate must be in PEM or DER, with a URI as its subjectAltName."
        ) from None


def _node(point: Point) -> tuple[str | None, ua.NodeId]:
    """With the URI of its namespace, if it is given by that."""
    if match := re.fullmatch(r"nsu=([^;]+);([isgb]=.+)", point.node):
        return unquote(match[1]), ua.NodeId.from_string(match[2])
    return None, ua.NodeId.from_string(point.node)


class OpcUa(Protocol):
    patience = 3  # A new session takes many messages.

    def __init__(self, link: dict[str, Any], folder: Path) -> None:
        super().__init__(link, folder)
        if "@" in self.address:
            raise ValueError(f"link.address must hold no login. Use link.user and {keys.PASSWORD}.")
        try:
            parts = urlsplit(self.address)
            sound = parts.scheme == "opc.tcp" and parts.hostname and parts.port
        except ValueError:
            sound = False
        if not sound:
            raise ValueError('link.address must have the form "opc.tcp://127.0.0.1:4840".')
        self._files = {name: folder / link[name] for name in _FILES if name in link}
        if self._files or "policy" in link:
            keys.checked(link, "link.", keys.LINK["opcua"], *_FILES)
        for name, file in self._files.items():
            if not file.is_file():
                raise ValueError(f"link.{name} is {file}, and there is no such file.")
        self._uri = _application(self._files["certificate"]) if self._files else None
        self._policy, self._user = link.get("policy", keys.POLICIES[0]), link.get("user")
        if self._user and keys.PASSWORD not in os.environ:
            raise ValueError(f"link.user needs a password. Put it in the variable {keys.PASSWORD}.")
        if self._user and not self._files:
            message = "Without link.certificate, others on the network may get at the password."
            warnings.warn(message, stacklevel=2)
        self._client: Any = None
        self._nodes: dict[Point, ua.NodeId] = {}
        self._variants: dict[Point, ua.VariantType] = {}
        silence("asyncua")

    def point(self, key: str, name: str, given: dict[str, Any]) -> Point:
        keys.require(given, f"{key}.", keys.PLACE["opcua"], "node")
        point = Point(key, name, **given)
        try:
            sound = type(_node(point)[1]) is ua.NodeId
        except ua.UaError:
            sound = False
        if not sound:
            forms = '"ns=2;s=Name", "ns=2;i=7" or "nsu=urn:plc;s=Name"'
            raise ValueError(f"{key}.node must have the form {forms}.")
        return point

    def places(self, point: Point) -> list[object]:
        return [_node(point)]

    async def connect(self, points: Sequence[Point], dt: float) -> None:
        client = self._client = Client(self.address, timeout=_SESSION, watchdog_intervall=5.0)
        client.session_timeout = int(1000 * _SESSION)
        if self._user:
            client.set_user(self._user)
            client.set_password(os.environ[keys.PASSWORD])
        try:
            if self._uri:
                client.application_uri = self._uri
                own, key, theirs = (str(self._files[name]) for name in _FILES)
                policy = getattr(security_policies, f"SecurityPolicy{self._policy}")
                await client.set_security(
                    policy, own, key, os.environ.get(keys.KEY_PASSWORD), theirs
                )
            await client.connect()
        except (ua.UaError, ValueError, TypeError) as error:
            raise Refused(f"{error} Check the user, the password and the certificates") from None
        never_linger(self._client.uaclient.protocol.transport)
        await self._resolve(points)
        for point in points:
            try:
                node = client.get_node(self._nodes[point])
                variant = await node.read_data_type_as_variant_type()
                if variant.name not in _TYPES:  # An abstract type, such as Number.
                    found: Any = await node.read_data_value(raise_on_bad_status=False)
                    variant = found.Value.VariantType if found.Value else variant
            except ua.UaStatusCodeError as error:
                raise Refused(f"{point.key}.node: {error}") from None
            if variant.name not in _TYPES:
                raise Refused(f"{point.key}.node holds a {variant.name}, which is no number")
            self._variants[point] = variant
            try:
                point.check_bit(self.type_of(point))
            except ValueError as error:
                raise Refused(error) from None

    async def _resolve(self, points: Sequence[Point]) -> None:
        """At each connection, since a server that starts again may number them anew."""
        named = {point: _node(point) for point in points}
        wanted = any(uri for uri, _ in named.values())
        uris = await self._client.get_namespace_array() if wanted else []
        for point, (uri, node) in named.items():
            if uri is not None and uri not in uris:
                raise Refused(f"{point.key}.node: its namespaces are {uris}, and not {uri!r}")
            index: Any = node.NamespaceIndex if uri is None else uris.index(uri)
            self._nodes[point] = ua.NodeId(node.Identifier, index)

    def type_of(self, point: Point) -> str:
        return _TYPES[self._variants[point].name]

    async def read(self, points: Sequence[Point], deadline: float) -> dict[Point, Reading | str]:
        nodes = [self._client.get_node(self._nodes[point]) for point in points]
        found = await self._client.read_attributes(nodes)
        return dict(zip(points, map(_reading, found), strict=True))

    async def write(self, stored: dict[Point, float], in_time: Callable[[], None]) -> None:
        nodes = [self._nodes[point] for point in stored]
        # Some PLCs refuse a value that comes with a time, and all refuse another type.
        values = [
            ua.DataValue(ua.Variant(typed(number, self.type_of(point)), self._variants[point]))
            for point, number in stored.items()
        ]
        in_time()
        answers = await self._client.uaclient.write_attributes(nodes, values)
        for point, status in zip(stored, answers, strict=True):
            if not status.is_good():
                raise Refused(f"{point.key}: {status.name}")

    async def close(self, politely: bool) -> None:
        if (client := self._client) is not None:
            if not politely:
                client.disconnect_socket()
            await client.disconnect()


def _reading(found: Any) -> Reading | str:
    if found.StatusCode is not None and not found.StatusCode.is_good():
        return f"its quality is {found.StatusCode.name}"
    value = found.Value and found.Value.Value
    if not isinstance(value, int | float):
        return "it is not a number"
    return Reading(float(value), found.SourceTimestamp)
