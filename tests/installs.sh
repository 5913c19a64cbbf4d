#!/usr/bin/env bash
# Installs invjax as users would, each way in a new environment outside the checkout, and runs the
# demo there. Usage: installs.sh PYTHON [wheel] [sdist] [git] [no-compiler] [notebooks]
# The last installs the wheel, and also runs every notebook there at a reduced size.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
python=$("$1" -c "import sys; print(sys.executable)")
shift
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
export INVJAX_CACHE_DIR=
unset INVJAX_BACKEND PYTHONPATH

# The wheel is built from the source archive, so a file that the archive lacks fails here.
"$python" -m build --outdir dist "$root" > build.log 2>&1 || { cat build.log; exit 1; }

for kind in ${@:-wheel sdist git no-compiler notebooks}; do
    backend=native
    settings=()
    case $kind in
        wheel | notebooks) source=(dist/*.whl) ;;
        sdist) source=(dist/*.tar.gz) ;;
        git) source=("git+file://$root") ;;
        no-compiler) source=(dist/*.tar.gz) backend=jax settings=(CC=false CXX=false) ;;
        *) echo "No kind of install named $kind." >&2; exit 2 ;;
    esac
    "$python" -m venv "$kind"
    # From a folder of its own, so that pip has no wheel cached for it.
    if [ -f "${source[0]}" ]; then cp "${source[0]}" "$kind"; source=("$kind/${source[0]##*/}"); fi
    env "${settings[@]}" "$kind/bin/python" -m pip install -q "${source[0]}"
    "$kind/bin/invjax" demo --out "$kind.png" > "$kind.log"
    grep "($backend backend)" "$kind.log"
    test -s "$kind.png"
    ls "$kind"/lib/*/site-packages/invjax/py.typed > /dev/null
    if [ "$kind" = notebooks ]; then
        "$kind/bin/python" -m pip install -q nbclient ipykernel
        cp "$root"/notebooks/*.ipynb .
        PATH="$PWD/$kind/bin:$PATH" INVJAX_NOTEBOOK_QUICK=1 jupyter-execute ./*.ipynb
    fi
    echo "$kind: ok"
    rm -r "$kind"
done
