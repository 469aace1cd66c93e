import pytest
from PIL import Image


@pytest.mark.slow
def test_lazy_int8_keeps_the_accuracy_in_a_quarter_of_the_bytes(command, tmp_path):
    status, output, _ = command("demo", "--out", tmp_path)
    assert status == 0
    rows = [line.strip("| ").split("|") for line in output.splitlines() if line.startswith("|")]
    table = {row[0].strip(): [float(cell.strip(" %")) for cell in row[1:]] for row in rows[2:]}
    assert table["fp32"][0] > 95
    assert table["int8_lazy"][0] == pytest.approx(table["fp32"][0], abs=1.0)
    # Weights alone, then with momentum, and for the lazy update with the int16 accumulator.
    assert table["fp32"][1:] == [4, 4 + 4]
    assert table["int8"][1:] == [1, 1 + 1]
    assert table["int8_lazy"][1:] == [1, 1 + 1 + 2]
    with Image.open(tmp_path / "demo.png") as plot:
        assert len(plot.getcolors(10**6)) > 10
