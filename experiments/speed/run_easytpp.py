"""EasyTPP's AttNHP, trained on a set of sequences."""

import gzip
import json
from itertools import islice
from typing import Any

import torch
from easy_tpp.config_factory import DataSpecConfig, ModelConfig
from easy_tpp.model import AttNHP
from easy_tpp.preprocess.dataset import TPPDataset, get_data_loader
from easy_tpp.preprocess.event_tokenizer import EventTokenizer
from measure import serve, timed


def _loader(path: str, shuffle: bool) -> tuple[torch.utils.data.DataLoader, int]:
    with gzip.open(path, "rt") as file:
        rows = json.load(file)
    names = {"time_seqs": "time_since_start", "time_delta_seqs": "time_since_last_event"}
    names["type_seqs"] = "type_event"
    data = TPPDataset({name: [row[key] for row in rows] for name, key in names.items()})
    types = rows[0]["dim_process"]
    spec = {"num_event_types": types, "pad_token_id": types, "padding_side": "right"}
    tokenizer = EventTokenizer(DataSpecConfig.parse_from_yaml_config(spec))
    return get_data_loader(data, "torch", tokenizer, batch_size=64, shuffle=shuffle), types


def train(folder: str, batches: int | None, settings: dict[str, int]) -> dict[str, Any]:
    """Train for an epoch or its first ``batches``, with other ``settings``; score the test set."""
    torch.manual_seed(0)
    loader, types = _loader(f"{folder}/train.json.gz", shuffle=True)
    config = ModelConfig.parse_from_yaml_config({"gpu": -1} | settings)
    config.num_event_types = config.pad_token_id = types
    config.num_event_types_pad = types + 1
    model = AttNHP(config)
    optimizer = torch.optim.Adam(model.parameters(), 1e-2)

    def work() -> int:
        seen = 0
        for batch in islice(loader, batches):
            loss, count = model.loglike_loss(tuple(batch.values()))
            optimizer.zero_grad()
            (loss / count).backward()
            optimizer.step()
            seen += int(count)
        return seen

    seconds, seen = timed(work)
    model.eval()
    with torch.no_grad():
        test = _loader(f"{folder}/test.json.gz", shuffle=False)[0]
        parts = [model.loglike_loss(tuple(batch.values())) for batch in islice(test, batches)]
    score = -sum(float(loss) for loss, _ in parts) / sum(int(count) for _, count in parts)
    return {"seconds": seconds, "per_event": seconds / seen, "score": score}


if __name__ == "__main__":
    serve(train)
