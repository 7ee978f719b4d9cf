"""The signals that payloads hold: a fan's speed, a thermocouple's degrees, and streams of samples."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from klipsniff.decoding.payloads.base import SampleBlock
from klipsniff.decoding.pipeline import Batch
from klipsniff.measurements.signals.points import Channel, Channels, Points
from klipsniff.protocol.packets import NodeKey


def payload_points(batch: Batch, channels: Channels) -> Iterator[Points]:
    """Also gives a message with one value that value as its signal."""
    streams: defaultdict[tuple[int, str, object], list[SampleBlock]] = defaultdict(list)
    for row, detail in batch.details:
        if detail.samples and detail.name:
            streams[int(batch.owners[row]), detail.name, detail.samples.convert].append(detail.samples)
        elif detail.signal:
            made = batch.object_map.objects[batch.objects[row]]
            (key, moment) = batch.place(row)
            quantity, batch.signal[row] = detail.signal
            if name := detail.name or (made and made.name):
                yield Points.of(channels.number(Channel(key, name, quantity)), [moment.time], [detail.signal[1]])
    for (node, name, _), blocks in streams.items():
        counts = np.array([block.count_of_samples for block in blocks], np.intp)
        first_times = np.array([block.first_time for block in blocks], np.float64)
        steps = np.array([block.step for block in blocks], np.float64)
        starts = np.cumsum(counts, dtype=np.intp) - counts
        places = np.arange(counts.sum(), dtype=np.intp) - starts.repeat(counts)  # of each sample in its block
        times = first_times.repeat(counts) + places * steps.repeat(counts)
        for quantity, values in blocks[0].convert(b"".join(block.data for block in blocks)).items():
            yield Points.of(channels.number(Channel(NodeKey.of(node), name, quantity)), times, values)
