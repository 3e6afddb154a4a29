import errno

import pytest

from jaxkf.errors import InputError
from jaxkf.output.atomic import atomic_path


def test_the_target_appears_only_when_the_write_is_done(tmp_path):
    target = tmp_path / "new folder" / "a.csv"
    with atomic_path(target) as temporary:
        temporary.write_text("whole")
        assert not target.exists() and temporary.suffix == ".csv"
    assert target.read_text() == "whole"
    assert list(target.parent.iterdir()) == [target]


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "No space"), InputError)],
)
def test_a_failed_write_leaves_the_earlier_file_whole(tmp_path, failure, raised):
    target = tmp_path / "a.csv"
    target.write_text("earlier")
    with pytest.raises(raised), atomic_path(target) as temporary:
        temporary.write_text("half")
        raise failure
    assert target.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [target]


def test_a_link_and_its_files_permissions_survive(tmp_path):
    target, link = tmp_path / "a.csv", tmp_path / "latest.csv"
    target.touch(0o600)
    link.symlink_to(target)
    with atomic_path(link) as temporary:
        temporary.write_text("new")
    assert link.is_symlink() and target.read_text() == "new"
    assert target.stat().st_mode & 0o777 == 0o600


def test_a_folder_is_not_replaced(tmp_path):
    with pytest.raises(InputError, match="not a regular file"), atomic_path(tmp_path):
        pass
