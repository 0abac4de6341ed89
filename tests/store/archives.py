"""Changing a saved analysis as a damaged disk, an editor or an earlier version would have."""

import json
import zipfile


def rewritten(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, content)


def without_own_shapes(path):
    """Remove the columns' own shapes, which format 5 laid out otherwise, and did not always have."""
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist() if "own_shape" not in member}
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, content)
    return path


def copy_with_header(source, target, edit):
    """`edit` changes the header in place."""

    def change(text):
        header = json.loads(text)
        edit(header)
        return json.dumps(header)

    target.write_bytes(source.read_bytes())
    rewritten(target, "analysis.json", change)
    return target
