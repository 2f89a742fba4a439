"""What other packages call our settings, for hints. The command line imports this to start."""

_SPELLINGS = {
    "trainer.learning_rate": "learning_rate lr base_lr max_lr",
    "trainer.max_epochs": "max_epochs epochs epoch n_epochs num_epochs num_train_epochs",
    "trainer.num_workers": "num_workers workers n_workers n_jobs dataloader_num_workers",
    "trainer.batch_size": "batch_size batch bs batchsize",
    "trainer.weight_decay": "weight_decay wd",
    "trainer.optimizer": "optimizer optimiser optim opt",
    "trainer.scheduler": "scheduler lr_scheduler sched",
    "trainer.loss": "loss criterion loss_fn",
    "trainer.gradient_clip_val": "gradient_clip_val clip_grad grad_clip max_grad_norm",
    "trainer.accumulate_grad_batches": "accumulate_grad_batches gradient_accumulation_steps",
    "trainer.patience": "patience early_stopping",
    "trainer.init_from": "init_from pretrained weights",
    "trainer.seed": "seed random_seed random_state seed_everything",
    "trainer.devices": "devices num_gpus n_gpus",
    "trainer.gpus": "gpus gpu gpu_ids device_ids",
    "trainer.accelerator": "accelerator device",
    "trainer.precision": "precision amp mixed_precision",
    "data.root": "data data_dir data_path data_root dataset",
}
_SETTINGS = {word: key for key, words in _SPELLINGS.items() for word in words.split()}


def usual_setting(name: str) -> str | None:
    """The setting that `lr`, `--epochs` or `data.num_workers` stands for."""
    return _SETTINGS.get(name.lstrip("-").rpartition(".")[2].replace("-", "_").lower())
