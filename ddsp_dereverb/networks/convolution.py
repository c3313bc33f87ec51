"""Convolutions and dense layers in the forms that a CPU runs fastest. Results are the same."""

from torch import Tensor, nn

from ddsp_dereverb.dsp.products import linear


class FrameConv(nn.Conv2d):
    """For `(batch, width, band, frame)` images that lie frame by frame in memory, width last."""

    def forward(self, image: Tensor) -> Tensor:
        turned = self.weight.mT, self.bias, self.stride[::-1], self.padding[::-1]
        return nn.functional.conv2d(image.mT, *turned).mT


class FrameUpsampling(nn.ConvTranspose2d):
    """Spreads each point of a `FrameConv`'s image over so many bands and frames."""

    def __init__(self, inputs: int, outputs: int, factors: tuple[int, int]) -> None:
        super().__init__(inputs, outputs, factors, factors)

    def forward(self, image: Tensor) -> Tensor:  # type: ignore[override]
        turned = self.weight.mT, self.bias, self.stride[::-1]
        return nn.functional.conv_transpose2d(image.mT, *turned).mT


class Conv3x3(FrameConv):
    """It keeps the size of its image."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1)


class Dense(nn.Linear):
    def forward(self, rows: Tensor) -> Tensor:
        return linear(rows, self.weight, self.bias)
