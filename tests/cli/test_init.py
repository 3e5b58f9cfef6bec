from fieldfleet.service.config import Config
from tests.support import cli


def test_the_units_of_a_lone_quantity_label_its_maps(tmp_path):
    rows = [
        f"{1.7e9 + 60 * k},n{n},{100 * n},{70 * (n % 3)},{9 + n + k % 3}"
        for k in range(8)
        for n in range(6)
    ]
    (table := tmp_path / "r.csv").write_text("\n".join(["time,node,x,y,temp (°C)", *rows]), "utf-8")
    cli("init", table, "--out", tmp_path / "c.toml")
    assert Config.load(tmp_path / "c.toml").map.units == "°C"
