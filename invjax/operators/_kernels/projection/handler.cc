// XLA's entry points to the projection. They check every size before a kernel sees a pointer.

#include <array>

#include "project.h"
#include "xla/ffi/api/ffi.h"

namespace invjax {
namespace {

namespace ffi = xla::ffi;
using Any = ffi::AnyBuffer;

ffi::Error ProjectHandler(ffi::ThreadPool pool, Any table, Any in, ffi::Result<Any> out, bool cone,
                          bool transposed, bool interpolates) {
  const Any &image = transposed ? *out : in, &data = transposed ? in : *out;
  const auto t = table.dimensions(), x = image.dimensions(), y = data.dimensions();
  bool fits = t.size() == 2 && x.size() == 4 && y.size() == 4 && t[0] == y[0] &&
              t[1] == View::kFields && x[2] == y[2] && (cone || (x[3] == 1 && y[3] == 1)) &&
              (transposed || !interpolates) && in.element_type() == table.element_type() &&
              out->element_type() == table.element_type();
  if (fits && x[2] == 0) return ffi::Error::Success();  // an empty batch
  fits = fits && y[0] >= 1;
  for (int i = 0; i < 5 && fits; ++i) {
    const int64_t length = std::array{x[0], x[1], x[3], y[1], y[3]}[i];
    fits = length >= 1 && length <= kLongestAxis;
  }
  const auto run = [&](auto real) {
    using T = decltype(real);
    const auto at = [](const Any& buffer) { return static_cast<T*>(buffer.untyped_data()); };
    const Scan<T> scan{
        {y[0], y[1], y[3], x[0], x[1], x[3], x[2], cone}, at(table), at(image), at(data)};
    const Direction direction = interpolates ? Direction::kInterpolate
                                : transposed ? Direction::kTransposed
                                             : Direction::kForward;
    if (WithCpu([&](auto cpu) { return Project<decltype(cpu)>(pool, scan, direction); })) {
      return ffi::Error::Success();
    }
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "invjax: the projection ran out of memory.");
  };
  if (fits && table.element_type() == ffi::F32) return run(float{});
  if (fits && table.element_type() == ffi::F64) return run(double{});
  return ffi::Error::InvalidArgument("invjax: a projection's arrays do not match in size or dtype.");
}

ffi::Error SwapHandler(ffi::ThreadPool pool, Any in, ffi::Result<Any> out) {
  const auto from = in.dimensions(), to = out->dimensions();
  const bool fits = from.size() == 3 && to.size() == 3 && from[0] == to[0] && from[1] == to[2] &&
                    from[2] == to[1] && in.element_type() == out->element_type();
  const auto run = [&](auto real) {
    using T = decltype(real);
    Transpose(pool, static_cast<const T*>(in.untyped_data()), static_cast<T*>(out->untyped_data()),
              from[0], from[1], from[2]);
    return ffi::Error::Success();
  };
  if (fits && in.element_type() == ffi::F32) return run(float{});
  if (fits && in.element_type() == ffi::F64) return run(double{});
  return ffi::Error::InvalidArgument("invjax: a transpose's arrays do not match in size or dtype.");
}

}  // namespace

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(invjax_swap, SwapHandler,
                              ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Any>().Ret<Any>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(invjax_project, ProjectHandler,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<Any>()  // table
                                  .Arg<Any>()
                                  .Ret<Any>()
                                  .Attr<bool>("cone")
                                  .Attr<bool>("transposed")
                                  .Attr<bool>("interpolates"));

#pragma GCC visibility pop

}  // namespace invjax
