data: {files: [sky*.uvh5]}
spectrum: {delay_edges_ns: [900, 1400, 2500]}
sampler: {chains: 2, draws: 200, seed: 7}
