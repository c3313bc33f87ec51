import torch

from ddsp_dereverb.networks.convolution import GradientsApart


def test_the_gradients_are_those_of_a_convolution():
    shapes = (2, 3, 4, 5), (2, 3, 3, 3), (2,)
    image, *rest = (torch.randn(shape, dtype=torch.float64) for shape in shapes)
    inputs = [x.requires_grad_() for x in (image.to(memory_format=torch.channels_last), *rest)]
    inputs.append((0, 1))
    assert torch.autograd.gradcheck(GradientsApart.apply, inputs)
    assert torch.autograd.gradgradcheck(GradientsApart.apply, inputs, fast_mode=True)
