import os
import sys
from unittest import mock

import pytest
from support import command, refused

import ecosim as es


def test_readers_name_their_extra(tmp_path, monkeypatch):
    for module in ("rasterio", "openpyxl"):
        monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "file").write_bytes(b"PK\x03\x04")
    with refused('pip install ".[gis]"'):
        es.read_raster(tmp_path / "file")
    with refused('pip install ".[excel]"'):
        es.read_table(tmp_path / "file")


@pytest.mark.parametrize(
    ("module", "arguments", "extra"),
    [
        ("solara", ["explore", "ricker"], "explorer"),
        ("distributed", ["sweep", "ricker", "--scheduler", "127.0.0.1:1"], "cluster"),
    ],
)
def test_commands_name_their_extra(tmp_path, monkeypatch, capsys, module, arguments, extra):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    with mock.patch.dict(os.environ):
        assert command(*arguments) == 2
    assert f'pip install ".[{extra}]"' in capsys.readouterr().err
