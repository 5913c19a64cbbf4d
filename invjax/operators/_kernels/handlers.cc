// XLA's entry points to the kernels. They check every size before a kernel sees a pointer.

#include "product.h"
#include "sweep.h"
#include "xla/ffi/api/ffi.h"

namespace invjax {
namespace {

namespace ffi = xla::ffi;
using Any = ffi::AnyBuffer;
using Ints = ffi::Buffer<ffi::S32>;
using Bytes = ffi::Buffer<ffi::U8>;

template <class Buffer>
int64_t Size(const Buffer& buffer) {
  return buffer.element_count();
}

template <class T>
T* Data(const Any& buffer) {
  return Size(buffer) == 0 ? nullptr : static_cast<T*>(buffer.untyped_data());
}

ffi::Error Mismatch() {
  return ffi::Error::InvalidArgument("invjax: a kernel's arrays do not match in size or dtype.");
}

// Calls kernel(A, T{}) with the matrix in its own types. `reals` must share the values' dtype.
template <class Kernel>
ffi::Error WithMatrix(Any values, Any indices, Ints indptr, int64_t columns,
                      std::initializer_list<Any> reals, const Kernel& kernel) {
  const int64_t rows = Size(indptr) - 1;
  if (rows < 1 || columns < 1 || Size(indices) != Size(values)) return Mismatch();
  for (const Any& real : reals) {
    if (real.element_type() != values.element_type()) return Mismatch();
  }
  const auto run = [&](auto real, auto index) {
    using T = decltype(real);
    using Index = decltype(index);
    const Csr<T, Index> A{Data<T>(values), Data<Index>(indices), indptr.typed_data(),
                          rows,            columns,              Size(values)};
    if (kernel(A, real)) return ffi::Error::Success();
    return ffi::Error::InvalidArgument(
        "invjax: the sparse matrix has indices outside its shape, or memory ran out.");
  };
  const auto with_index = [&](auto real) {
    if (indices.element_type() == ffi::U16) return run(real, uint16_t{});
    if (indices.element_type() == ffi::S32) return run(real, uint32_t{});
    return Mismatch();
  };
  if (values.element_type() == ffi::F32) return with_index(float{});
  if (values.element_type() == ffi::F64) return with_index(double{});
  return Mismatch();
}

ffi::Error ProductHandler(ffi::ThreadPool pool, Any values, Any indices, Ints indptr, Any in,
                          ffi::Result<Any> out, int64_t columns, bool transposed) {
  const int64_t rows = Size(indptr) - 1;
  if (rows < 1 || columns < 1) return Mismatch();
  const int64_t in_size = transposed ? rows : columns, out_size = transposed ? columns : rows;
  const int64_t vectors = Size(in) / in_size;
  if (Size(in) != vectors * in_size || Size(*out) != vectors * out_size) return Mismatch();
  return WithMatrix(values, indices, indptr, columns, {in, *out}, [&](const auto& A, auto real) {
    using T = decltype(real);
    return Product(pool, A, transposed, Data<T>(in), Data<T>(*out), vectors);
  });
}

ffi::Error SquaresHandler(ffi::ThreadPool pool, Any values, Any indices, Ints indptr,
                          ffi::Result<Any> out, int64_t columns) {
  if (Size(*out) != Size(indptr) - 1) return Mismatch();
  return WithMatrix(values, indices, indptr, columns, {*out}, [&](const auto& A, auto real) {
    return RowSquares(pool, A, Data<decltype(real)>(*out));
  });
}

ffi::Error SweepHandler(ffi::ThreadPool pool, Any values, Any indices, Ints indptr, Ints order,
                        Bytes mask, Any lower, Any upper, Any gain, Any offset, Any x,
                        ffi::Result<Any> x_out, ffi::Result<Any> dots,
                        ffi::Result<Bytes> unclipped, bool transposed) {
  const int64_t m = Size(indptr) - 1, n = x.dimensions().size() ? x.dimensions().back() : 0;
  if (m < 1 || n < 1) return Mismatch();
  const int64_t vectors = Size(x) / n, entries = Size(values);
  const bool fits = Size(order) == m && Size(x) == Size(*x_out) && Size(offset) == vectors * m &&
                    Size(*dots) == vectors * m && (Size(gain) == m || Size(gain) == vectors * m) &&
                    (Size(mask) == 0 || Size(mask) == entries) && Size(lower) == Size(upper) &&
                    (Size(lower) == 0 || Size(lower) == n) &&
                    (Size(*unclipped) == 0 || (Size(*unclipped) == entries && vectors == 1));
  if (!fits) return Mismatch();
  // Entries past the last row are padding, which no visit marks.
  std::fill_n(unclipped->typed_data(), Size(*unclipped), uint8_t{0});
  const auto kernel = [&](const auto& A, auto real) {
    using T = decltype(real);
    const SweepArrays<T> arrays{order.typed_data(),
                                Data<T>(gain),
                                Data<T>(offset),
                                Data<T>(x),
                                Size(gain) == m ? 0 : m,
                                Data<T>(lower),
                                Data<T>(upper),
                                Size(mask) ? mask.typed_data() : nullptr,
                                transposed,
                                Data<T>(*x_out),
                                Data<T>(*dots),
                                Size(*unclipped) ? unclipped->typed_data() : nullptr};
    return Sweep(pool, A, arrays, vectors);
  };
  return WithMatrix(values, indices, indptr, n, {lower, upper, gain, offset, x, *x_out, *dots},
                    kernel);
}

auto BindMatrix() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Any>().Arg<Any>().Arg<Ints>(); }

}  // namespace

#pragma GCC visibility push(default)

// The jaxlib whose headers these are. An older one must not be given the handlers.
extern "C" const char* invjax_jaxlib_version() { return INVJAX_JAXLIB_VERSION; }

extern "C" const char* invjax_instructions() {
  const char* name = nullptr;
  WithCpu([&](auto cpu) { return name = cpu.kName, true; });
  return name;
}

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    invjax_product, ProductHandler,
    BindMatrix().Arg<Any>().Ret<Any>().Attr<int64_t>("columns").Attr<bool>("transposed"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(invjax_squares, SquaresHandler,
                              BindMatrix().Ret<Any>().Attr<int64_t>("columns"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(invjax_sweep, SweepHandler,
                              BindMatrix()
                                  .Arg<Ints>()   // order
                                  .Arg<Bytes>()  // mask
                                  .Arg<Any>()    // lower
                                  .Arg<Any>()    // upper
                                  .Arg<Any>()    // gain
                                  .Arg<Any>()    // offset
                                  .Arg<Any>()    // x
                                  .Ret<Any>()    // x
                                  .Ret<Any>()    // dots
                                  .Ret<Bytes>()  // unclipped
                                  .Attr<bool>("transposed"));

#pragma GCC visibility pop

}  // namespace invjax
