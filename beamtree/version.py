"""The version, and a digest of the source, which tells apart two builds of one version."""

import hashlib
import os
from pathlib import Path

VERSION = "0.3.0"


def _source_digest() -> str:
    root, digest = Path(__file__).parent, hashlib.sha256()
    walk = os.walk(root, followlinks=True)  # in a checkout, four packages are links
    paths = (Path(folder, name) for folder, _, names in walk for name in names)
    for name in sorted(path.relative_to(root).as_posix() for path in paths if path.suffix == ".py"):
        if all(part.isidentifier() for part in name.removesuffix(".py").split("/")):
            digest.update(name.encode() + (root / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


# Taken once, since a process that outlives an update goes on with the code that it has loaded.
SOURCE_DIGEST = _source_digest()
