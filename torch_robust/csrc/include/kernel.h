// How a function of one problem becomes a batched operator. A kernel's file includes only this.
//
//   template <class T>
//   void weighted_sum(In<T, 1> values, In<T, 1> weights, double scale, Out<T> total) {
//     total() = T(scale) * dot(load(values), load(weights));
//   }
//   KERNEL(weighted_sum, "values[n] weights[n] scale -> total[]");
//
// The signature names the parameters in order, and gives each tensor's shape for one problem.
// `_core/native.py` checks the arguments against it and makes the outputs. A parameter is an In or
// an Out of T, float, double, Index or bool; a double, an Index or a bool; or `const Settings&`.
#pragma once

#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "array.h"
#include "elementary.h"
#include "linalg.h"
#include "select.h"

namespace robust {

// Ends the kernel by an exception if the user has pressed Ctrl-C or another problem has failed.
// That is checked between problems anyway, so only a loop that may run for long needs to call it.
void check_interrupt();

// Named numbers, from a dict or a named tuple. Read them before a loop, not inside it.
struct Settings {
  std::vector<std::pair<std::string, double>> entries;
  double operator[](std::string_view name) const;
};

namespace detail {

constexpr int kMostDimensions = 6;

// What Python passed for one parameter. A tensor's first dimension is the batch.
struct Argument {
  void* data = nullptr;
  bool given = false;
  Index shape[kMostDimensions] = {}, strides[kMostDimensions] = {};
  double number = 0;
  Settings settings;
};

enum class Role { kInput, kOutput, kNumber, kSettings };

struct Parameter {
  Role role;
  const char* dtype;
  int rank;
};

template <class T>
constexpr const char* dtype_name() {
  if (std::is_same_v<T, float>) return "float32";
  if (std::is_same_v<T, double>) return "float64";
  if (std::is_same_v<T, Index>) return "int64";
  return std::is_same_v<T, bool> ? "bool" : nullptr;
}

template <class Number>
struct Binding {
  static_assert(dtype_name<Number>() != nullptr, "a number is a double, an Index or a bool");
  static constexpr Parameter parameter{Role::kNumber, dtype_name<Number>(), 0};
  static Number of(const Argument& argument, Index) { return Number(argument.number); }
};

template <>
struct Binding<const Settings&> {
  static constexpr Parameter parameter{Role::kSettings, "", 0};
  static const Settings& of(const Argument& argument, Index) { return argument.settings; }
};

template <class T, int Rank>
struct Binding<Array<T, Rank>> {
  static constexpr Parameter parameter{std::is_const_v<T> ? Role::kInput : Role::kOutput,
                                       dtype_name<std::remove_const_t<T>>(), Rank};
  static_assert(parameter.dtype != nullptr && Rank < kMostDimensions);

  static Array<T, Rank> of(const Argument& argument, Index problem) {
    if (!argument.given) return {nullptr, nullptr, nullptr};
    T* data = static_cast<T*>(argument.data) + problem * argument.strides[0];
    if constexpr (!std::is_const_v<T>) std::fill_n(data, argument.strides[0], T(0));
    return {data, argument.shape + 1, argument.strides + 1};
  }
};

// A kernel in one precision.
struct Instance {
  std::vector<Parameter> parameters;
  void (*solve)(const Argument* arguments, Index problem);
};

template <auto Function, class... Parameters, std::size_t... Position>
Instance instance(void (*)(Parameters...), std::index_sequence<Position...>) {
  return {{Binding<Parameters>::parameter...}, [](const Argument* arguments, Index problem) {
            Function(Binding<Parameters>::of(arguments[Position], problem)...);
          }};
}

template <auto Function, class... Parameters>
Instance instance(void (*function)(Parameters...)) {
  return instance<Function>(function, std::index_sequence_for<Parameters...>());
}

bool add_kernel(const char* name, const char* signature, Instance single, Instance twice);

}  // namespace detail
}  // namespace robust

#define KERNEL(name, signature)                                                      \
  [[maybe_unused]] static const bool name##_is_added = ::robust::detail::add_kernel( \
      #name, signature, ::robust::detail::instance<name<float>>(name<float>),        \
      ::robust::detail::instance<name<double>>(name<double>))
