project(
  'mecore',
  'c', 'cython',
  version: '0.1.0',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=c11'],
)

fs = import('fs')
py = import('python').find_installation(pure: false)

install_subdir(
  'src/mecore',
  install_dir: py.get_install_dir(),
  exclude_files: ['meson.build', '_kernels/meson.build', '_kernels/avx2/meson.build'],
  exclude_directories: [
    '__pycache__',
    '_frontends/__pycache__',
    '_inference/__pycache__',
    '_kernels/__pycache__',
    '_kernels/avx2/__pycache__',
    '_measurement/__pycache__',
    '_methods/__pycache__',
    '_methods/recs/__pycache__',
    '_results/__pycache__',
    'datasets/__pycache__',
  ],
)

subdir('src/mecore')
