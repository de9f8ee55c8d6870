// Energy and forces of an exported bias, with libtorch alone.
//
//     ttmetad export run --input positions --output bias.pt
//     make && ./forces bias.pt < positions.txt
//
// Reads "x y z" for each atom; prints the energy, then each atom's force.

#include <torch/csrc/jit/serialization/import.h>
#include <ATen/ops/tensor.h>

#include <iomanip>
#include <iostream>
#include <vector>

int main(int argc, char** argv) {
  if (argc != 2) {
    std::cerr << "usage: forces BIAS.pt < POSITIONS\n";
    return 2;
  }
  std::vector<double> numbers;
  for (double number; std::cin >> number;) numbers.push_back(number);

  torch::jit::Module bias = torch::jit::load(argv[1]);
  at::Tensor positions = at::tensor(numbers, at::kDouble).reshape({-1, 3}).requires_grad_();
  at::Tensor energy = bias.forward({positions}).toTensor();  // a (3, 3) box may follow
  energy.backward();

  const at::Tensor forces = -positions.grad();
  const auto force = forces.accessor<double, 2>();
  std::cout << std::setprecision(17) << energy.item<double>() << '\n';
  for (int64_t atom = 0; atom < force.size(0); ++atom)
    std::cout << force[atom][0] << ' ' << force[atom][1] << ' ' << force[atom][2] << '\n';
}
