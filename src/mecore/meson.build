package_marker = fs.copyfile('__init__.py')

subdir('_kernels')
