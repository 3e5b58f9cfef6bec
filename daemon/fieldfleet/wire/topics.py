"""The topics under the prefix."""

from dataclasses import dataclass
from hashlib import blake2b
from urllib.parse import quote

MAX_NODE_NAME = 128


def valid_node_name(name: str) -> bool:
    """A name must be one topic level, and safe to show in a log."""
    return 0 < len(name) <= MAX_NODE_NAME and name.isprintable() and not set(name) & set("/+#")


def as_node_name(text: str) -> str:
    """Any text as one topic level. Different texts stay different."""
    if valid_node_name(text) and "%" not in text:
        return text
    name = quote(text, safe="")
    return (
        name
        if valid_node_name(name)
        else name[:100] + blake2b(name.encode(), digest_size=8).hexdigest()
    )


@dataclass(frozen=True)
class Topics:
    prefix: str

    def of(self, name: str) -> str:
        return f"{self.prefix}/{name}"

    def node(self, node: str, leaf: str) -> str:
        return f"{self.prefix}/nodes/{node}/{leaf}"

    def split(self, topic: str) -> tuple[str | None, str]:
        """The node, if it is a node's topic, and the rest. The rest is "" outside the prefix."""
        if not topic.startswith(self.prefix + "/"):
            return None, ""
        rest = topic[len(self.prefix) + 1 :]
        parts = rest.split("/")
        return (parts[1], parts[2]) if len(parts) == 3 and parts[0] == "nodes" else (None, rest)
