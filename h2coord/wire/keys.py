"""CURVE keys, as ZeroMQ certificate files in one folder: `hub` and one name for each client.

NAME.key holds a public key, and NAME.key_secret holds both keys. The hub admits the clients whose .key files are in its
folder, so deleting such a file bars that client.
"""

import ipaddress
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from h2coord.wire.transport import TransportError

NO_KEYS_OVER_MQTT = (
    "keys encrypt only ZeroMQ, and would do nothing over MQTT. Leave them out, and use an mqtts:// broker."
)

_KEY_LENGTH = 40  # A key's 32 bytes, in ZeroMQ's Z85 text.
_CLIENT_NAME = re.compile(r"[\w-]+")  # "lab-pi_2"


@dataclass(frozen=True)
class HubKeys:
    secret: bytes = field(repr=False)
    clients: frozenset[bytes]
    """The public keys of the clients that the hub admits."""


@dataclass(frozen=True)
class ClientKeys:
    hub_public: bytes
    public: bytes
    secret: bytes = field(repr=False)


def is_local(address: str) -> bool:
    """Whether an address of ZeroMQ or MQTT is one that only this machine can reach. No name is looked up."""
    if address.startswith("ipc://"):
        return True
    try:
        host = urlsplit(address).hostname or ""
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def warning_if_unencrypted(broker: str) -> str | None:
    """Return a warning if the broker is reached by plain MQTT on another machine."""
    if not broker.startswith("mqtt://") or is_local(broker):
        return None
    return f"Traffic to the broker at {urlsplit(broker).hostname} is not encrypted, nor is any password. Use mqtts://."


def make_keys(folder: Path, clients: list[str]) -> list[str]:
    """Make the hub's key and each client's, keeping those that exist. Returns the names that are new."""
    from zmq.auth import create_certificates

    for name in clients:
        if name == "hub" or not _CLIENT_NAME.fullmatch(name):
            raise TransportError(f"{name!r} cannot name a client. Use letters, digits and -, and not 'hub'.")

    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    names = dict.fromkeys(["hub", *clients])  # In order, with no repeats.
    new_names = [name for name in names if not any(folder.glob(f"{name}.key*"))]
    for name in new_names:
        # The file is private before the secret is written to it.
        (folder / f"{name}.key_secret").touch(mode=0o600)
        create_certificates(folder, name)
    return new_names


def read_hub_keys(folder: Path) -> HubKeys:
    clients = frozenset(_read_public_key(path) for path in folder.glob("*.key") if path.stem != "hub")
    _, secret = _read_certificate(folder / "hub.key_secret")
    if not clients:
        raise TransportError(f"{folder} holds no client's .key file. Add one with `h2coord keys {folder}`.")
    return HubKeys(secret, clients)


def read_client_keys(path: Path) -> ClientKeys:
    """Read a client's keys from its .key_secret file, or from a folder that holds such files."""
    if path.is_dir():
        path = _choose_secret_file(path)
    public, secret = _read_certificate(path)
    hub_public = _read_public_key(path.parent / "hub.key")
    return ClientKeys(hub_public, public, secret)


def _choose_secret_file(folder: Path) -> Path:
    """Return the .key_secret file of the first client, by name, that is not barred."""
    secret_files = sorted(file for file in folder.glob("*.key_secret") if file.stem != "hub")
    if not secret_files:
        return folder / "worker.key_secret"  # The refusal will name this file as missing.
    admitted = [file for file in secret_files if file.with_suffix(".key").exists()]
    if admitted:
        return admitted[0]

    # A worker's own folder need not hold any client's .key file. The hub's folder does, for the clients it admits.
    if (folder / "hub.key_secret").exists():
        raise TransportError(
            f"Every client with a secret in {folder} is barred, as its .key file is gone. "
            f"Add one with `h2coord keys {folder} --client NAME`."
        )
    return secret_files[0]


def _read_public_key(path: Path) -> bytes:
    public, _ = _read_certificate(path)
    return public


def _read_certificate(path: Path) -> tuple[bytes, bytes]:
    """Return the public key and the secret key. The secret is empty if the file has none."""
    from zmq.auth import load_certificate

    try:
        public, secret = load_certificate(path)
    except (OSError, ValueError):
        public = b""  # Refused below, as a key of the wrong length is.
        secret = None
    secret = secret or b""

    lacks_secret = path.suffix == ".key_secret" and len(secret) != _KEY_LENGTH
    if len(public) != _KEY_LENGTH or lacks_secret:
        raise TransportError(f"{path} is missing or is no key. Copy it from the folder that `h2coord keys` made.")
    return public, secret
