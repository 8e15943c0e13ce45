#!/bin/sh
# Builds dist/*.whl and dist/*.tar.gz for the torch of PYTHON, and for every Linux that torch's own
# wheels run on. Usage: tools/wheel.sh [PYTHON [WORK_FOLDER]]
set -eu
cd "$(dirname "$0")/.."
python=${1:-python3}
mkdir -p "${2:-build/wheel}" dist
work=$(cd "${2:-build/wheel}" && pwd)
machine=$(uname -m)
glibc=2.28
platform=manylinux_2_28_$machine

fail() { echo "quip: $1" >&2; exit 1; }
[ "$(uname -s)" = Linux ] || fail "a portable wheel is built only on Linux; use pip wheel"

# A compiler for the old C library, which links as those of the manylinux images do: to the C++
# library of GCC 8, with what that lacks copied in from its own.
use_portable_compiler() {
  conda=$(command -v micromamba || command -v mamba || command -v conda) ||
    fail "the wheel needs micromamba, mamba or conda on the PATH, or a manylinux_2_28 container"
  create() { "$conda" create --quiet --yes --override-channels --channel conda-forge --prefix "$@"; }
  target=linux-$(echo "$machine" | sed s/x86_64/64/)
  if [ ! -f "$work/link/libstdc++.so" ]; then
    rm -rf "$work/compiler" "$work/old"
    create "$work/compiler" "gxx_impl_$target=12" "sysroot_$target=$glibc" cli11 nlohmann_json zlib
    create "$work/old" libstdcxx-ng=8
    # conda's compiler would write its own folder into the run path.
    sed -i 's/%{!static:-rpath [^}]*}//' "$work"/compiler/lib/gcc/*/*/specs
    mkdir -p "$work/link"
    echo "INPUT(\"$work/old/lib/libstdc++.so.6\" -l:libstdc++.a)" >"$work/link/libstdc++.so"
  fi
  export CXX="$work/compiler/bin/$machine-conda-linux-gnu-g++"
  export CMAKE_PREFIX_PATH="$work/compiler"
  export LDFLAGS="-L\"$work/link\" -Wl,--exclude-libs,libstdc++.a,--allow-shlib-undefined"
}
[ "$(getconf GNU_LIBC_VERSION)" = "glibc $glibc" ] || use_portable_compiler

[ -x "$work/tools/bin/auditwheel" ] || {
  "$python" -m venv "$work/tools"
  "$work/tools/bin/python" -m pip install --quiet --disable-pip-version-check auditwheel patchelf
}

rm -rf "$work/built" "$work/checked" "$work/unpacked"
"$python" -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir "$work/built" \
  --config-settings=cmake.define.QUIP_CUDA=OFF .
# This fails if a symbol is too new. torch brings the libraries that are left out.
PATH="$work/tools/bin:$PATH" auditwheel repair --plat "$platform" --only-plat \
  --exclude libtorch_cpu.so --exclude libc10.so --exclude libgomp.so.1 \
  --wheel-dir "$work/checked" "$work"/built/*.whl

"$python" -m zipfile --extract "$work"/checked/*.whl "$work/unpacked"
field() { sed -n "s/^$1//p" "$work"/unpacked/*.dist-info/METADATA; }
name=quip-$(field 'Version: ')-torch$(field 'Requires-Dist: torch==')-linux-$machine
mv "$work/unpacked/quip_torch" "$work/unpacked/$name"
cp LICENSE "$work/unpacked/$name"
chmod +x "$work/unpacked/$name/bin/quip"
tar -czf "dist/$name.tar.gz" -C "$work/unpacked" "$name/bin" "$name/include" "$name/lib" "$name/LICENSE"
cp "$work"/checked/*.whl dist
ls dist
