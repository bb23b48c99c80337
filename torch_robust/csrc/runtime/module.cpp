// The Python module: it lists the kernels, and runs one on tensors that `_core/native.py` has
// checked.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/string.h>

#include <map>
#include <stdexcept>

#include "kernel.h"
#include "parallel.h"

namespace nb = nanobind;

namespace robust {

double Settings::operator[](std::string_view name) const {
  for (const auto& [key, value] : entries) {
    if (key == name) return value;
  }
  throw std::invalid_argument("the kernel needs the setting '" + std::string(name) + "'");
}

namespace detail {
namespace {

struct Kernel {
  const char* signature;
  Instance single, twice;
};

std::map<std::string, Kernel>& kernels() {
  static std::map<std::string, Kernel> all;
  return all;
}

// Each kernel's signature, and each parameter's rank and its dtypes in the two precisions.
nb::dict describe() {
  nb::dict result;
  for (const auto& [name, kernel] : kernels()) {
    nb::list parameters;
    for (std::size_t i = 0; i < kernel.single.parameters.size(); ++i) {
      const Parameter &single = kernel.single.parameters[i], &twice = kernel.twice.parameters[i];
      const char* const roles[] = {"input", "output", "number", "settings"};
      parameters.append(
          nb::make_tuple(roles[int(single.role)], single.rank, single.dtype, twice.dtype));
    }
    result[name.c_str()] = nb::make_tuple(kernel.signature, parameters);
  }
  return result;
}

using Buffer = nb::ndarray<nb::ro, nb::device::cpu>;

void read_tensor(const Buffer& buffer, const Parameter& parameter, Argument& argument) {
  if (int(buffer.ndim()) != parameter.rank + 1) throw std::invalid_argument("wrong rank");
  argument.given = true;
  argument.data = const_cast<void*>(buffer.data());
  for (int i = 0; i <= parameter.rank; ++i) {
    argument.shape[i] = buffer.shape(i);
    argument.strides[i] = buffer.size() ? buffer.stride(i) : 0;
  }
  if (parameter.role == Role::kOutput) {
    argument.strides[0] = buffer.size() / std::max<Index>(argument.shape[0], 1);
  } else if (argument.shape[0] == 1) {
    argument.strides[0] = 0;  // every problem reads the same values
  }
}

void run(const std::string& name, bool twice, Index problems, int threads, nb::list values) {
  const Instance& instance = twice ? kernels().at(name).twice : kernels().at(name).single;
  std::vector<Argument> arguments(instance.parameters.size());
  std::vector<Buffer> buffers;
  for (std::size_t i = 0; i < arguments.size(); ++i) {
    const Parameter& parameter = instance.parameters[i];
    const nb::object value = values[i];
    if (parameter.role == Role::kNumber) {
      arguments[i].number = nb::cast<double>(value);
    } else if (parameter.role == Role::kSettings) {
      for (const auto [key, number] : nb::cast<nb::dict>(value)) {
        arguments[i].settings.entries.emplace_back(nb::cast<std::string>(key),
                                                   nb::cast<double>(number));
      }
    } else if (!value.is_none()) {
      read_tensor(buffers.emplace_back(nb::cast<Buffer>(value, false)), parameter, arguments[i]);
    }
  }
  const nb::gil_scoped_release unlocked;
  parallel_for(
      problems, std::max(threads, 1),
      [&](Index problem) { instance.solve(arguments.data(), problem); },
      [] {
        const nb::gil_scoped_acquire locked;
        if (PyErr_CheckSignals() != 0) throw nb::python_error();
      });
}

}  // namespace

bool add_kernel(const char* name, const char* signature, Instance single, Instance twice) {
  return kernels().emplace(name, Kernel{signature, std::move(single), std::move(twice)}).second;
}

}  // namespace detail
}  // namespace robust

// NB_MODULE pastes its argument, so the name has to be expanded first.
#define DEFINE_MODULE(name, variable) NB_MODULE(name, variable)

DEFINE_MODULE(ROBUST_MODULE, module) {
  module.def("describe", robust::detail::describe);
  module.def("run", robust::detail::run);
}
