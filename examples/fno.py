"""Train a Fourier neural operator on Burgers' equation, and go from its loaders to a guarantee and a report.

It needs PyTorch and neuraloperator: `pip install ".[experiments]"`. Run `python examples/fno.py`.
"""

import argparse
from pathlib import Path

import torch
from neuralop.data.datasets.tensor_dataset import TensorDataset
from neuralop.data.transforms.data_processors import DefaultDataProcessor
from neuralop.data.transforms.normalizers import UnitGaussianNormalizer
from neuralop.models import FNO
from torch.utils.data import DataLoader

import zonoform as zf


def make_loaders(samples: int) -> tuple[list[DataLoader], DefaultDataProcessor]:
    """Loaders to train, to hold out and to test, and a processor that normalizes like the training samples."""
    data = zf.datasets.make_burgers(3 * samples, points=128, viscosity=0.02, end_time=0.3)
    inputs, outputs = (torch.from_numpy(fields)[:, None].chunk(3) for fields in (data.initial, data.final))
    encode, decode = UnitGaussianNormalizer(dim=[0, 2]), UnitGaussianNormalizer(dim=[0, 2])
    encode.fit(inputs[0])
    decode.fit(outputs[0])
    loaders = [DataLoader(TensorDataset(x, y), 32, shuffle=True) for x, y in zip(inputs, outputs, strict=True)]
    return loaders, DefaultDataProcessor(encode, decode)


def train(loader: DataLoader, processor: DefaultDataProcessor, epochs: int) -> FNO:
    network = FNO(n_modes=(24,), in_channels=1, out_channels=1, hidden_channels=16, n_layers=3)
    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=epochs * len(loader))
    for _ in range(epochs):
        for batch in map(processor.preprocess, loader):
            optimizer.zero_grad()
            torch.nn.functional.mse_loss(network(batch["x"]), batch["y"]).backward()
            optimizer.step()
            schedule.step()
    return network


def main(samples: int, epochs: int, output: Path) -> dict[str, float]:
    torch.manual_seed(0)
    (train_loader, held_out_loader, test_loader), processor = make_loaders(samples)
    network = train(train_loader, processor, epochs)

    # The guarantee needs samples that the network was not trained on.
    surrogate = zf.ConformalSurrogate(network, data_processor=processor).fit_conformalize(held_out_loader)
    result = zf.write_report(output / "fno.html", surrogate, test_loader, title="An FNO for Burgers' equation")
    print(result)
    print(f"The report is in {output / 'fno.html'}.")
    return {"coverage": result.coverage, "width": result.mean_width}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500, help="so many each to train, to hold out and to test")
    parser.add_argument("--epochs", type=int, default=30, help="passes over the training samples")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for the report")
    main(**vars(parser.parse_args()))
