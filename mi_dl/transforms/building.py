"""The modules that `transforms` and `augment.transforms` name, built and tried on one batch."""

import inspect
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from mi_dl.errors import UsageError
from mi_dl.import_paths import ClassPath, imported

# These run none of a user's code, so they need no trust.
OUR_TRANSFORMS = tuple(f"mi_dl.transforms.{name}" for name in ("MinMax", "Notch", "ZScore"))
_TRIAL_BATCH = 3


class Chain(nn.Sequential):
    """Modules that follow their inputs to any device. `shape` is that of a sample after them."""

    shape: tuple[int, ...]

    def applied_to(self, inputs: Tensor) -> Tensor:
        """In float32, whatever precision a Trainer has given the batch."""
        if not len(self):
            return inputs
        with torch.no_grad():
            own = inputs.to(torch.float32, copy=True)  # a user's module may work in place
            return self.to(inputs.device)(own).to(inputs.dtype)


def _with_rate(path: ClassPath, fs: float | None) -> ClassPath:
    """A class that needs an argument `fs` is given the inputs' sampling rate."""
    found = imported(path.class_path)
    if fs is None or not (isinstance(found, type) and issubclass(found, nn.Module)):
        return path
    if path.class_path in OUR_TRANSFORMS and path.init_args.get("fs", fs) != fs:
        raise UsageError(
            f"{path.class_path} is given fs {path.init_args['fs']}, but its inputs are sampled at "
            f"{fs:g} Hz. Leave fs out."
        )
    argument = inspect.signature(found.__init__).parameters.get("fs")
    needs_it = argument is not None and argument.default is argument.empty
    return replace(path, init_args={"fs": fs} | path.init_args) if needs_it else path


def _tried(name: str, module: nn.Module, inputs: Tensor) -> Tensor:
    contract = f"It must map a batch of {tuple(inputs.shape)} to one float32 tensor of a batch."
    if any(parameter.requires_grad for parameter in module.parameters()):
        raise UsageError(
            f"{name} has weights to train, and a transform is not trained. Make it a part of your "
            "network, or register the weights as buffers."
        )
    try:
        result = module(inputs)
    except Exception as error:  # the module is the user's and may raise anything
        raise UsageError(f"{name} failed with {error!r}. {contract}") from error
    if not isinstance(result, Tensor):
        raise UsageError(f"{name} returned a {type(result).__name__}. {contract}")
    if result.ndim < 2 or len(result) != len(inputs) or result.dtype != torch.float32:
        raise UsageError(f"{name} returned {result.dtype} of {tuple(result.shape)}. {contract}")
    if not result.isfinite().all():
        raise UsageError(f"{name} returned NaN or infinity for finite inputs. Guard against that.")
    return result


def build_chain(
    paths: Sequence[ClassPath], shape: tuple[int, ...], fs: float | None, augments: bool = False
) -> Chain:
    """For samples of `shape` at `fs` Hz. Modules that augment must keep the shape."""
    chain = Chain()
    # One seed, so that random buffers are the same in training, after a resume and in the export.
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.default_generator.manual_seed(0)
        inputs = torch.randn(_TRIAL_BATCH, *shape)
        for path in paths:
            # After a module that changes the length, the rate is no longer known.
            rate = fs if inputs.shape[-1] == shape[-1] else None
            module = _with_rate(path, rate).build(nn.Module).train(augments)
            inputs = _tried(path.class_path, module, inputs)
            if augments and inputs.shape[1:] != shape:
                raise UsageError(
                    f"{path.class_path} turns samples of {shape} into {tuple(inputs.shape[1:])}, "
                    "but an augmentation must keep the shape. List it under transforms instead."
                )
            chain.append(module)
    chain.shape, chain.training = tuple(inputs.shape[1:]), augments
    return chain
