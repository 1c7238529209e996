foreach name, translated : tuned_sources
  py.extension_module(
    name,
    translated,
    c_args: kernel_args + ['-mavx2', '-mfma'],
    include_directories: include_directories('..'),
    install: true,
    subdir: 'mecore/_kernels/avx2',
  )
endforeach
