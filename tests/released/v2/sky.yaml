data: {files: [sky.uvh5]}
noise: {variance: 0.001}
systematics:
  reflections: [{antenna: 1, delay_ns: 1600, width_ns: 100}]
sampler: {chains: 2, draws: 24, burn_in: 10, seed: 7}
output: {fields_every: 12}
