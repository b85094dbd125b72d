# A HERA-like array with strong mutual coupling:
#   hydra-mpi simulate benchmarks/mock.yaml -o mock.uvh5
# Add `--set coupling.amplitude=0` for the same sky, gains, noise and flags without it.
array:
  # Three rows of eight dishes, on a hexagonal grid of 14.6 m.
  antennas: [
    [0, 0], [14.6, 0], [29.2, 0], [43.8, 0], [58.4, 0], [73, 0], [87.6, 0], [102.2, 0],
    [7.3, 12.644], [21.9, 12.644], [36.5, 12.644], [51.1, 12.644],
    [65.7, 12.644], [80.3, 12.644], [94.9, 12.644], [109.5, 12.644],
    [0, 25.288], [14.6, 25.288], [29.2, 25.288], [43.8, 25.288],
    [58.4, 25.288], [73, 25.288], [87.6, 25.288], [102.2, 25.288],
  ]
band: {start_MHz: 150, channels: 64, spacing_kHz: 195.3125}
# Each file stands for a stack: the autocorrelations and the noise make `nsamples` 71.
times: {count: 128, step_s: 80, nights: 2}
eor: {bandpower: 5.0e-5}
# 20 Jy rms on the shortest baselines. One bright source is low in the north, and one sets.
foregrounds:
  power: 200
  diffuse_power: 200
  bright:
    - {flux_Jy: 10000, hour_angle_deg: -20, declination_deg: 40.7}
    - {flux_Jy: 1500, hour_angle_deg: 50, declination_deg: 22}
autos: {level_Jy: 10000, variation: 0.2}
noise: {variance: 0.09, follows_autos: true}
gains:
  errors: {amplitude: 0.02, phase_rad: 0.02}
systematics: {reflections: []}
coupling: {amplitude: 0.01, tail_ns: 400, scatter: 0.3}
flags: {fraction: 0.01, channels: [40]}
