import logging
import os
import pickle
import signal
import sys
from copy import deepcopy
from itertools import islice

import pytest
import torch
from small_runs import settings
from torch.utils.data import DataLoader, Subset, WeightedRandomSampler

import mi_dl
from mi_dl.config.loading import preset_names
from mi_dl.errors import UsageError


def data_of(cohort, preset="resnet-vcg", extra=None, **options):
    return mi_dl.BeatDataModule.from_config(preset, settings(cohort, preset, extra), **options)


def records(loader):
    return torch.cat([batch.records for batch in loader]).tolist()


def tensors_of(batch):
    return {name: value for name, value in vars(batch).items() if torch.is_tensor(value)}


def test_shape_and_classes_are_known_without_the_data():
    data = mi_dl.BeatDataModule.from_config("mmdcnn", {"data.root": "nowhere"})
    assert (data.input_shape, data.classes) == ((15, 651), ("no MI", "MI"))
    joint = mi_dl.BeatDataModule.from_config("resnet", stage="joint")
    assert joint.classes == ("no MI", "AMI", "ALMI", "ASMI", "IMI", "ILMI", "IPLMI")


@pytest.mark.parametrize("preset", preset_names())
def test_every_preset_gives_batches_of_its_shape(cohort, preset):
    data = data_of(cohort, preset, stage="localization")
    inputs, targets = next(iter(data.train_dataloader()))
    assert inputs.shape[1:] == data.input_shape
    assert targets.shape == (len(inputs), len(data.classes))
    assert (targets.sum(dim=1) == 1).all()


def test_a_plain_loop_gets_another_order_and_augmentation_each_epoch(cohort):
    data = data_of(cohort, extra={"trainer.batch_size": 4})
    loader = data.train_dataloader()
    epochs = [records(loader), records(loader), records(data.train_dataloader())]
    assert len(set(map(tuple, epochs))) == 3
    assert len({frozenset(epoch) for epoch in epochs}) == 1
    assert len(list(loader)) == len(loader) > 1

    whole = data_of(cohort).train_dataloader()
    (first,), (second,) = whole, whole
    assert torch.equal(first.records, second.records)
    assert not torch.allclose(first.inputs, second.inputs, atol=0.01)
    (first,), (second,) = data.val_dataloader(), data.val_dataloader()
    assert torch.equal(first.inputs, second.inputs)


def test_the_folds_test_every_record_once_and_never_one_that_trained(cohort):
    tested = []
    for fold in (1, 2, 3):
        data = data_of(cohort, extra={"split.scheme": "kfold", "split.k": 3}, fold=fold)
        loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
        parts = [set(records(loader)) for loader in loaders]
        assert sum(map(len, parts)) == len(set.union(*parts)) == 30
        tested += records(data.predict_dataloader())
    assert sorted(tested) == list(range(30))


def test_the_papers_protocol_is_named_beside_the_test_figures(cohort, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("mi_dl"), "propagate", True)
    data = data_of(cohort, "mmdcnn", {"split.by": "beat"})
    data.setup("test")
    caplog.clear()
    data.test_dataloader()
    assert "same patients" in caplog.text


def test_another_process_opens_the_cache_instead_of_receiving_it(cohort):
    data = data_of(cohort, "mmdcnn")
    expected = records(data.test_dataloader())
    sent = pickle.dumps(data)
    assert len(sent) < 10_000
    assert records(pickle.loads(sent).test_dataloader()) == expected


def test_a_wrong_stage_or_fold(cohort):
    with pytest.raises(UsageError, match="detection, localization, joint"):
        data_of(cohort, stage="fit")
    with pytest.raises(UsageError, match="folds 1 to 1, not 2"):
        data_of(cohort, fold=2).setup("fit")


@pytest.mark.parametrize("preset", ["resnet-vcg", "mmdcnn", "morphology-paper", "mees"])
def test_injuries_are_made_from_this_folds_training_controls_alone(cohort, preset):
    options = {"augment.injury": 0.1, "split.scheme": "kfold", "split.k": 3}
    data = data_of(cohort, preset, options, fold=2)
    epochs = [list(data.train_dataloader()) for _ in range(4)]
    training = [batch for epoch in epochs for batch in epoch]
    numbers, patients, labels = (
        torch.cat([getattr(batch, name) for batch in training])
        for name in ("records", "patients", "labels")
    )
    injured = numbers >= 30
    assert injured.float().mean().item() == pytest.approx(0.1, abs=0.04)
    assert (labels[injured] == 1).all()
    assert set(patients[injured].tolist()) <= set(patients[labels == 0].tolist())
    assert len(set(numbers[injured].tolist())) > 2
    assert max(records(data.val_dataloader()) + records(data.test_dataloader())) < 30


def test_every_loader_is_torchs_own_and_takes_the_batch_size_as_it_now_is(cohort):
    data = data_of(cohort, "mmdcnn")
    data.batch_size = 4
    for name in ("train", "val", "test", "predict"):
        loader = getattr(data, f"{name}_dataloader")()
        sizes = [len(batch.inputs) for batch in loader]
        assert type(loader) is DataLoader
        assert (set(sizes[:-1]), len(sizes)) == ({4}, len(loader))


@pytest.mark.parametrize("batch_size", [2, 3, 7, 17, 100])
def test_an_epoch_has_every_sample_and_never_a_batch_of_one(cohort, batch_size):
    data = data_of(cohort)
    data.batch_size = batch_size
    batches = list(data.train_dataloader())
    assert min(len(batch.inputs) for batch in batches) > 1
    assert len(set(records(batches))) == len(data.dataset("train")) >= len(records(batches)) - 1


def test_a_dataset_gives_the_same_one_by_one_in_a_batch_and_through_our_loader(cohort):
    data = data_of(cohort, "mmdcnn", {"trainer.batch_size": 500})
    samples, (ours,) = data.dataset("test"), data.test_dataloader()
    ((inputs, targets),) = DataLoader(samples, 500)
    assert torch.equal(inputs, ours.inputs)
    assert torch.equal(targets, ours.targets)
    assert torch.equal(inputs, torch.stack([one for one, _ in samples]))
    assert torch.equal(samples.labels, ours.labels)
    assert torch.equal(samples.patients, ours.patients)
    ((some, _),) = DataLoader(Subset(samples, [5, 2]), 2)
    assert torch.equal(some, inputs[[5, 2]])
    trained_on = set(data.dataset("train").patients.tolist())
    assert trained_on.isdisjoint(samples.patients.tolist())


def test_a_weighted_sampler_decides_what_is_drawn_and_it_is_augmented(cohort):
    data = data_of(cohort)
    samples, plain = data.dataset("train"), data.dataset("train", augment=False)
    only_controls = WeightedRandomSampler(samples.labels == 0, 50)
    ((inputs, targets),) = DataLoader(samples, 50, sampler=only_controls)
    assert (targets[:, 0] == 1).all()
    assert len(inputs.unique(dim=0)) == 50 > len(samples)
    assert torch.equal(plain[0][0], plain[0][0])


@pytest.mark.parametrize("preset", ["mmdcnn", "mees", "resnet-vcg-robust"])
def test_workers_give_the_same_batches_also_when_they_are_all_kept(cohort, preset):
    def epochs(workers):
        options = {"trainer.num_workers": workers, "trainer.seed": 3, "trainer.batch_size": 2}
        if preset.startswith("resnet"):
            options |= dict.fromkeys(("augment.gain", "augment.lead_gain", "augment.wander"), 0)
            options |= dict.fromkeys(("augment.shift_ms", "augment.stretch"), 0)
            options |= {"augment.lead_mixing": 0, "augment.single_beats": 1e-9}
        loader = data_of(cohort, preset, options).train_dataloader()
        assert loader.num_workers == workers
        kept = [tensors_of(batch) for batch in islice(loader, 9)]  # more than there are buffers
        del kept[:7]
        return [*kept, *(deepcopy(tensors_of(batch)) for batch in loader)]

    torch.testing.assert_close(epochs(1), epochs(0), rtol=0, atol=1e-6)


def test_a_worker_uses_its_shared_memory_again(cohort):
    loader = data_of(cohort, "mmdcnn", {"trainer.num_workers": 1, "trainer.batch_size": 2})
    loader = loader.train_dataloader()
    memory = loader.dataset.buffers._memory
    assert len(loader) > 2 * len(memory)
    assert {batch.inputs.data_ptr() for batch in loader} <= {one.data_ptr() for one in memory}


@pytest.mark.skipif(sys.platform != "linux", reason="only there are workers forked")
def test_a_worker_outlives_a_clusters_sigterm_while_it_starts(cohort, monkeypatch, tmp_path):
    loader = data_of(cohort, "mmdcnn", {"trainer.num_workers": 1}).val_dataloader()
    expected, parent = records(data_of(cohort, "mmdcnn").val_dataloader()), os.getpid()

    def signal_the_worker(seed):
        """torch seeds a worker before it calls `worker_init_fn`."""
        assert os.getpid() != parent
        (tmp_path / "signalled").touch()
        os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(torch, "manual_seed", signal_the_worker)
    assert records(loader) == expected
    assert (tmp_path / "signalled").exists()
    assert signal.SIGTERM not in signal.pthread_sigmask(signal.SIG_BLOCK, ())


def test_a_spawned_worker_is_sent_neither_the_cache_nor_the_recordings(cohort):
    samples = data_of(cohort, "mmdcnn").dataset("test")
    sent = pickle.dumps(samples)
    assert len(sent) < 3 * samples[0][0].nbytes
    assert torch.equal(pickle.loads(sent)[7][0], samples[7][0])


@pytest.mark.parametrize("batch_size", [50, 20_000])
def test_the_workers_buffers_are_no_larger_than_the_data(cohort, batch_size):
    options = {"trainer.num_workers": 1, "trainer.batch_size": batch_size}
    loader = data_of(cohort, "mmdcnn", options).train_dataloader()
    samples = loader.dataset
    assert 0 < samples.buffers._memory.nbytes <= len(samples) * samples[0][0].nbytes
    assert len(records(loader)) == len(records(loader)) == len(samples)


def test_without_shared_memory_the_loader_has_no_workers(cohort, monkeypatch, caplog):
    def refuse(tensor):
        raise RuntimeError("unable to allocate shared memory(shm): No space left on device (28)")

    monkeypatch.setattr(torch.Tensor, "share_memory_", refuse)
    loader = data_of(cohort, "mmdcnn", {"trainer.num_workers": 2}).val_dataloader()
    assert (loader.num_workers, len(records(loader))) == (0, len(loader.dataset))
    assert "without worker processes" in caplog.text
    assert "No space left" in caplog.text
