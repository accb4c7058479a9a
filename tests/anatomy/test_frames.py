"""Transforms, BEMs, MRIs and forward solutions that do not belong together, in one real head."""

import mne
import numpy as np
import pytest

from megjax.anatomy.frames import head_to_mri
from megjax.anatomy.layouts import TEN_FIVE, layout
from megjax.anatomy.template import fit_template
from megjax.feedback.problems import InputError, Remarks
from megjax.files import as_conductor
from megjax.recordings.inputs.sensors import electrode_positions
from megjax.tracking.options.arguments import Options

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.fixture(scope="module")
def head(data_dir):
    info = mne.io.read_info(data_dir / "neuromag/left_auditory-ave.fif", verbose="error")
    models = {
        "one layer": {"bem": data_dir / "neuromag/audvis-bem-sol.fif"},
        "three layers": {"bem": as_conductor(data_dir / "subjects/sample/bem/sample-1280-1280-1280-bem.fif")},
        "MRI": {"subject": "sample", "subjects_dir": data_dir / "subjects"},
    }
    return info, head_to_mri(data_dir / "neuromag/audvis-trans.fif"), models


def sensed(info, **options):
    sensing = Options(**options).sensing(info, "It", remarks := Remarks())
    return sensing, " ".join(remarks.warnings)


@pytest.mark.parametrize("model", ["one layer", "three layers", "MRI"])
@pytest.mark.parametrize("wrong", [None, "identity", "fsaverage", (0.01, 0, 0), (0, -0.01, 0)])
def test_a_transform_that_is_not_this_heads(head, model, wrong):
    info, trans, models = head
    if isinstance(wrong, tuple):
        trans = mne.Transform("head", "mri", trans["trans"] @ mne.transforms.translation(*wrong))
    elif wrong:
        trans = mne.Transform("head", "mri") if wrong == "identity" else wrong
    try:
        sensing, said = sensed(info, trans=trans, **models[model])
    except InputError as refusal:
        assert wrong and "transform" in str(refusal)
    else:
        assert ("transform" in said) == bool(wrong)
        assert model != "MRI" or sensing.anatomy["approximate"] == bool(wrong)


def test_a_forward_solution_with_another_transform_or_subject(head):
    info, trans, models = head
    with mne.use_log_level("error"):
        space = mne.setup_volume_source_space(pos=20.0, bem=models["one layer"]["bem"])
        forward = mne.make_forward_solution(info, trans, space, models["one layer"]["bem"], eeg=False)
    forward["src"][0]["subject_his_id"] = "sample"
    assert not sensed(info, forward=forward, trans=trans, **models["MRI"])[1]
    assert "forward solution's own differ" in sensed(info, forward=forward, trans="fsaverage")[1]
    forward["src"][0]["subject_his_id"] = "fsaverage"
    sensing, said = sensed(info, forward=forward, trans=trans, **models["MRI"])
    assert "made on the MRI of 'fsaverage'" in said and sensing.anatomy["approximate"]
    forward["source_rr"] = forward["source_rr"] + [0, 0, 0.04]
    assert "outside the digitised head" in sensed(info, forward=forward)[1]


def test_named_electrodes_in_the_mris_frame(head):
    info, trans, models = head
    own, standard = electrode_positions(info), layout(TEN_FIVE)
    distances = np.linalg.norm(own[:, None] - np.array([*standard.values()]), axis=-1)
    named = dict(zip(np.array([*standard])[distances.argmin(axis=1)].tolist(), own, strict=True))

    def placed(matrix):
        places = {name: mne.transforms.apply_trans(matrix, at) for name, at in named.items()}
        montage = mne.channels.make_dig_montage(places, coord_frame="head")
        return mne.create_info([*named], 250.0, "eeg").set_montage(montage, verbose="error")

    in_mri, same = placed(trans["trans"]), mne.Transform("head", "mri")
    sensing, said = sensed(in_mri, trans=same, **models["three layers"])
    assert not said
    to_mni = sensing.anatomy["head_to_mni"] @ trans["trans"]
    found, expected = (
        matrix @ [0.05, 0, 0.06, 1] for matrix in (to_mni, fit_template(placed(np.eye(4))).to_mni)
    )
    assert np.linalg.norm(found - expected) < 0.005
    with pytest.raises(InputError, match=r"tilted by \d+ degrees"):
        sensed(in_mri, trans=trans, **models["three layers"])
    with pytest.raises(InputError, match="other axes"):
        sensed(
            placed(trans["trans"] @ mne.transforms.rotation(z=np.pi)), trans=same, **models["three layers"]
        )
