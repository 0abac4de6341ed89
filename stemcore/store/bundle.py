"""Several saved analyses in one file, which is itself the first of them.

The others' members lie beside its own, each distinct one once, and `work.json` says which belong together.
"""

import hashlib
import io
import json
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

from stemcore.store.migrations import upgrade_work
from stemcore.store.saved import HEADER

_INDEX = "work.json"
_MOST_BUNDLED = 200


def bundled(first: bytes, others: Iterable[bytes], about: dict[str, Any]) -> bytes:
    buffer = io.BytesIO(first)
    index = []
    with zipfile.ZipFile(buffer, "a") as bundle:
        stored = {hashlib.sha256(bundle.read(name)).digest(): name for name in bundle.namelist()}
        for other in others:
            members = {}
            with zipfile.ZipFile(io.BytesIO(other)) as archive:
                for name in archive.namelist():
                    content = archive.read(name)
                    if (digest := hashlib.sha256(content).digest()) not in stored:
                        stored[digest] = f"more/{len(stored)}"
                        bundle.writestr(zipfile.ZipInfo(stored[digest]), content)
                    members[name] = stored[digest]
            index.append(members)
        text = json.dumps(about | {"others": index}, default=lambda number: number.item())
        bundle.writestr(zipfile.ZipInfo(_INDEX), text)
    return buffer.getvalue()


def about_bundle(content: bytes) -> dict[str, Any]:
    """Read `work.json`; a plain saved analysis gives nothing. Open the first analysis before, which checks the size."""
    with zipfile.ZipFile(io.BytesIO(content)) as bundle:
        if _INDEX not in bundle.namelist():
            return {}
        about = dict(json.loads(bundle.read(_INDEX)))
        upgrade_work(about, json.loads(bundle.read(HEADER))["format"])
    return about


def others_in(content: bytes, about: dict[str, Any]) -> Iterator[bytes]:
    if len(index := about.get("others", ())) > _MOST_BUNDLED:
        raise ValueError("others")
    with zipfile.ZipFile(io.BytesIO(content)) as bundle:
        for members in index:
            if sum(bundle.getinfo(stored).file_size for stored in members.values()) > 2 * len(content):
                raise ValueError("others")
            buffer = io.BytesIO()
            with zipfile.ZipFile(buffer, "w") as archive:
                for name, stored in members.items():
                    archive.writestr(zipfile.ZipInfo(name), bundle.read(stored))
            yield buffer.getvalue()
