"""From a file of epochs to a comparison of two conditions, source by source and over time."""

import argparse

import mne
import numpy as np
from matplotlib.figure import Figure

import megjax

LEVEL = 0.05  # of false alarms, over all sources and times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("epochs", help="a file of epochs with a baseline before time 0")
    parser.add_argument("conditions", nargs=2, help="the names of two of its conditions")
    parser.add_argument(
        "--origin-mm", type=float, nargs=3, metavar=("X", "Y", "Z"), help="by default, fitted"
    )
    parser.add_argument("--figure", default="conditions.png")
    args = parser.parse_args()
    mne.set_log_level("warning")

    epochs = mne.read_epochs(args.epochs)[args.conditions].apply_baseline()
    cov = mne.compute_covariance(epochs, tmax=0)
    sphere = args.origin_mm and mne.make_sphere_model(np.array(args.origin_mm) / 1000, None)

    result = megjax.track_conditions({name: epochs[name] for name in args.conditions}, cov, sphere)
    compared = result.compare(*args.conditions).query("firm")
    print(compared[["p_moved", "shift_mm", "size_ratio", "latency_ms"]].round(2))

    # Both conditions' tracks have the same places, so the trials' waveforms favour neither.
    waveforms = result[args.conditions[0]].waveforms(epochs, sources=list(compared.index))
    ms, n_sources = 1e3 * waveforms.times, len(waveforms.ch_names)
    figure = Figure(figsize=(8, 2.5 * n_sources), layout="constrained")
    for name, axes in zip(waveforms.ch_names, figure.subplots(n_sources, squeeze=False)[:, 0], strict=True):
        trials = [1e9 * waveforms[condition].get_data(name)[:, 0] for condition in args.conditions]
        for condition, own in zip(args.conditions, trials, strict=True):
            mean, margin = own.mean(axis=0), 1.96 * own.std(axis=0, ddof=1) / np.sqrt(len(own))
            axes.plot(ms, mean, label=condition)
            axes.fill_between(ms, mean - margin, mean + margin, alpha=0.2)
        axes.set(title=name, xlabel="Time (ms)", ylabel="Moment (nAm)")
        axes.legend()

        _, clusters, p_values, _ = mne.stats.permutation_cluster_test(trials, tail=1, seed=0, verbose="error")
        found = [samples for (samples,), p in zip(clusters, p_values, strict=True) if p < LEVEL / n_sources]
        for samples in found:
            start, end = ms[samples[[0, -1]]]
            first, second = (own[:, samples].mean() for own in trials)
            axes.axvspan(start, end, color="0.9", zorder=0)
            print(
                f"{name} differs: {first:.1f} against {second:.1f} nAm, at about {start:.0f} to {end:.0f} ms"
            )
        if not found:
            print(f"{name} shows no difference")
    figure.savefig(args.figure)


if __name__ == "__main__":
    main()
