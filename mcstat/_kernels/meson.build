# Each kernel is one .pyx file with a .pyi stub. No two share a name.
kernels = {
  'core': ['arithmetic', 'dates', 'layout', 'linear', 'liveness', 'moments', 'opcodes', 'stage', 'summary', 'transfer'],
  'compiler': ['fallback', 'fusion', 'graph'],
  'random': ['box_muller', 'discrepancy', 'philox', 'radical_inverse', 'rejection', 'sobol', 'trials', 'variates'],
  'models': ['brownian_bridge', 'gbm', 'jumps', 'level_coupling', 'square_root'],
  'payoffs': ['adjoint', 'basket', 'black', 'crossing', 'vanilla'],
  'variance': ['conditional', 'mixture', 'moment_matching', 'strata'],
  'exercise': ['boundary', 'duality', 'mesh', 'one_factor', 'partition', 'regression', 'stopping', 'tree'],
}
# These have no loops over samples, so one build serves every instruction set.
plain_kernels = ['dates', 'fusion', 'graph', 'layout', 'liveness', 'opcodes', 'stage', 'summary']

cc = meson.get_compiler('c')
openmp = dependency('openmp', required: get_option('openmp'))
libm = cc.find_library('m', required: false)

# The first two let branch-free loops vectorise without changing any result.
c_args = cc.get_supported_arguments(
  '-fno-math-errno',
  '-fno-trapping-math',
  '--param=max-inline-insns-single=600',
  '--param=vect-max-version-for-alias-checks=40',
)
c_args += ['-DCYTHON_CLINE_IN_TRACEBACK=0']

link_args = []
if get_option('checked')
  link_args = ['-fsanitize=address,undefined']
  c_args += link_args + ['-fno-sanitize-recover=all', '-DMCSTAT_CHECKED', '-O2', '-g1']
endif

instruction_sets = {'baseline': []}
if host_machine.cpu_family() == 'x86_64' and cc.get_argument_syntax() == 'gcc'
  avx2 = ['-mavx2', '-mfma']
  avx512 = avx2 + ['-mavx512f', '-mavx512dq', '-mavx512bw', '-mavx512vl', '-mprefer-vector-width=512']
  offered = {'baseline': [], 'avx2': avx2, 'avx512': avx512}
  instruction_sets = {}
  foreach name : get_option('simd')
    instruction_sets += {name: offered[name]}
  endforeach
endif

cython = [
  py, '-m', 'cython', '-3', '--depfile', '--include-dir', meson.project_source_root(),
  '--directive', 'binding=False,auto_pickle=False,cdivision=True,cpow=True,emit_code_comments=False',
  '@INPUT@', '--output-file', '@OUTPUT@',
]

# A kernel's builds have names such as gbm_avx2.
foreach folder, names : kernels
  destination = 'mcstat/_kernels' / folder
  foreach kernel : names
    source = custom_target(
      input: folder / kernel + '.pyx',
      output: kernel + '.c',
      depfile: kernel + '.c.dep',
      command: cython,
    )
    # Some loops of row arithmetic are so short that their overhead shows.
    unroll = kernel == 'arithmetic' ? cc.get_supported_arguments('-funroll-loops') : []
    variants = {kernel: []}
    if kernel not in plain_kernels
      variants = {}
      foreach name, flags : instruction_sets
        variants += {f'@kernel@_@name@': flags + [f'-DPyInit_@kernel@=PyInit_@kernel@_@name@']}
      endforeach
    endif
    foreach module, flags : variants
      py.extension_module(
        module,
        source,
        c_args: c_args + flags + unroll,
        link_args: link_args,
        include_directories: ['core', 'random'],
        dependencies: kernel == 'stage' ? [openmp] : [libm],
        install: true,
        subdir: destination,
      )
    endforeach
    py.install_sources(folder / kernel + '.pyi', subdir: destination)
  endforeach
  py.install_sources(folder / '__init__.py', subdir: destination)
endforeach

py.install_sources('__init__.py', subdir: 'mcstat/_kernels')
