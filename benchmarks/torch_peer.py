"""T2F in PyTorch, with our weights: fused Adam, fused attention and channels-last convolutions.

Its forms are eager or compiled, and in float32 or, like ours, with bfloat16 in the dense layers alone.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import measuring
import numpy as np
import torch
import torch.nn.functional as F


def same_as(device: Any) -> torch.device:
    """PyTorch's name for one of JAX's devices. A ratio between two different devices would mean nothing."""
    if device.platform == "cpu":
        return torch.device("cpu")
    if device.platform == "gpu" and torch.cuda.is_available():
        return torch.device("cuda", device.local_hardware_id)
    raise measuring.MissingPeer(f"a build of PyTorch that runs on the {device.device_kind}")


class Peer:
    def __init__(self, params: dict[str, Any], network: dict[str, Any], device: torch.device):
        torch.set_num_threads(measuring.CORES)
        if device.type == "cuda":  # its quickest settings: TF32 in every layer, where we allow it only in the encoder
            torch.set_float32_matmul_precision("high")
            torch.backends.cudnn.benchmark = True
        self.network, self.weights, self.device = network, {}, device
        encoder, decoder = params["Encoder_0"], params["Decoder_0"]
        self._keep("positions", encoder["positions"])
        self._dense("embed", encoder["Dense_0"])
        self._dense("image", decoder["Dense_0"])
        for b in range(network["blocks"]):
            for part, layer in encoder[f"MultiHeadDotProductAttention_{b}"].items():
                self._dense(f"{part}{b}", layer)
            self._dense(f"wide{b}", encoder[f"Dense_{2 * b + 1}"])
            self._dense(f"narrow{b}", encoder[f"Dense_{2 * b + 2}"])
            self._keep(f"norm{b}", encoder[f"LayerNorm_{b}"]["scale"], encoder[f"LayerNorm_{b}"]["bias"])
        for k in range(len(network["decoder"]) - 1):
            self._keep(f"up{k}", decoder[f"up{k}_kernel"][::-1, ::-1].transpose(2, 3, 0, 1), decoder[f"up{k}_bias"])
        self._keep("last", decoder["out_kernel"].transpose(3, 2, 0, 1), decoder["out_bias"])
        self.optimizer = torch.optim.Adam([w for ws in self.weights.values() for w in ws], 1e-4, fused=True)

    def has_bfloat16(self) -> bool:
        """Whether the device multiplies in it. Of a CPU, only Linux tells."""
        if self.device.type == "cuda":
            return torch.cuda.is_bf16_supported(including_emulation=False)
        return (listed := Path("/proc/cpuinfo")).exists() and "bf16" in listed.read_text()

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(array).to(self.device)

    def _keep(self, name: str, *arrays: np.ndarray) -> None:
        self.weights[name] = [self._tensor(array.copy()).requires_grad_() for array in arrays]

    def _dense(self, name: str, layer: dict[str, np.ndarray]) -> None:
        self._keep(name, layer["kernel"].reshape(-1, layer["bias"].size).T, layer["bias"].ravel())

    def _features(self, readings: torch.Tensor, dropout: float) -> torch.Tensor:
        w = self.weights
        x = F.linear(readings.flatten(2), *w["embed"]) + w["positions"][0]
        for b in range(self.network["blocks"]):
            heads = (
                F.linear(x, *w[f"{part}{b}"]).unflatten(2, (self.network["heads"], -1))
                for part in ("query", "key", "value")
            )
            attended = F.scaled_dot_product_attention(*(h.transpose(1, 2) for h in heads), dropout_p=dropout)
            hidden = F.linear(F.linear(attended.transpose(1, 2).flatten(2), *w[f"out{b}"]), *w[f"wide{b}"]).relu_()
            x = F.layer_norm(x + F.linear(hidden, *w[f"narrow{b}"]), x.shape[2:], *w[f"norm{b}"], eps=1e-6)
        return F.linear(x.flatten(1), *w["image"])

    def _forward(self, readings: torch.Tensor, dropout: float, half: bool = False) -> torch.Tensor:
        w, widths = self.weights, self.network["decoder"]
        with torch.autocast(self.device.type, torch.bfloat16, enabled=half):
            flat = self._features(readings, dropout).float()
        side = round((flat.shape[1] / widths[0]) ** 0.5)
        image = flat.view(-1, widths[0], side, side).contiguous(memory_format=torch.channels_last)
        for k in range(len(widths) - 1):
            image = F.conv_transpose2d(image, *w[f"up{k}"], stride=2, padding=1).relu_()
        return F.conv2d(image, *w["last"], padding=1)

    def predict(self, readings: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return self._forward(self._tensor(readings), 0.0).cpu().numpy()

    def form(self, readings: np.ndarray, window: np.ndarray, half: bool, compiled: bool) -> Callable[[], None]:
        """One training step."""

        def eager(readings: torch.Tensor, window: torch.Tensor) -> torch.Tensor:
            return F.mse_loss(self._forward(readings, self.network["dropout"], half), window)

        loss, batch = torch.compile(eager) if compiled else eager, tuple(map(self._tensor, (readings, window)))

        def step() -> None:
            self.optimizer.zero_grad()
            loss(*batch).backward()
            self.optimizer.step()
            if self.device.type == "cuda":
                torch.cuda.synchronize(self.device)

        return step
