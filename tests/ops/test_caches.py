"""A cache that cannot be written costs time, and nothing else."""

import errno
import importlib
import os

import pytest
from numba.core import caching

from bayes_stpp.ops import caches


def double(number):
    return 2 * number


@pytest.mark.parametrize(
    ("owner", "method", "code"),
    [(os, "makedirs", errno.EROFS), (caching.IndexDataCacheFile, "save", errno.ENOSPC)],
)
def test_loops_compile_with_no_room_on_disk(owner, method, code, monkeypatch):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(owner, method, refuse)
    assert caches.njit()(double)(2) == 4


def test_compiled_loops_are_kept_where_there_is_room(tmp_path, monkeypatch):
    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path))
    first, again = caches.njit()(double), caches.njit()(double)
    assert first(2) == again(2) == 4
    assert (len(first.stats.cache_hits), len(again.stats.cache_hits)) == (0, 1)


def test_no_loop_asks_numba_for_a_cache_directly(pytestconfig):
    sources = (pytestconfig.rootpath / "bayes_stpp").rglob("*.py")
    assert not [path for path in sources if "cache=True" in path.read_text()]


def test_arviz_gets_a_cache_of_its_own_if_the_users_is_unusable(tmp_path, monkeypatch):
    def stamp(name):
        os.mkdir(os.path.join(os.environ["XDG_CACHE_HOME"], name))
        return name

    monkeypatch.setenv("XDG_CACHE_HOME", missing := str(tmp_path / "missing"))
    monkeypatch.setattr(importlib, "import_module", stamp)
    assert caches.import_arviz() == "arviz"
    assert os.environ["XDG_CACHE_HOME"] == missing
