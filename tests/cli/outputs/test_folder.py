import pytest

from mortorch import MortorchError
from mortorch.cli.outputs.folder import RunFolder


def test_failed_entries_are_named_with_the_first_cause_and_the_folder_of_the_rest(tmp_path):
    folder = RunFolder(tmp_path)
    folder.raise_if_any({})
    with pytest.raises(MortorchError) as caught:
        folder.raise_if_any({"cnn": "too few ages", "rh": "no convergence"})
    assert str(caught.value) == f"cnn, rh failed: too few ages; the other results are in {tmp_path}"
