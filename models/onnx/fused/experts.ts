import type { Rewrite } from './rewrite.js';

/**
 * A mixture of experts takes its router's logits, and computes their softmax inside. Here that softmax comes first, and
 * the operator gets the logarithms of its result, which its own softmax merely turns back.
 */
function mixtureOfExperts(inputs: readonly string[], attributes: readonly string[]): Rewrite {
  return {
    inputs,
    outputs: 1,
    attributes: [
      ...['k', 'normalize_routing_weights', 'activation_type', 'activation_alpha', 'activation_beta'],
      ...['swiglu_fusion', 'swiglu_limit', ...attributes],
    ],
    // The sparse mixer reads the size of the logits themselves, which their softmax does not keep.
    defaults: { use_sparse_mixer: 0 },

    write(b, node, { router_probs, router_weights }) {
      // Given its weights, the operator computes no softmax. Noise can take a decrypted probability below 0.
      const routes = router_weights
        ? router_probs
        : b.op('Log', [b.op('Relu', [b.op('Softmax', [router_probs], { axis: -1 })])]);
      b.nodes.push({ ...node, inputs: node.inputs.with(1, routes), softmaxTakenOut: true });
    },
  };
}

const ofLayers = (...parts: string[]): string[] =>
  [1, 2, 3].flatMap((layer) => parts.map((part) => `fc${layer}_${part}`));

/** com.microsoft.MoE */
export const experts: Rewrite = mixtureOfExperts(
  ['input', 'router_probs', ...ofLayers('experts_weights', 'experts_bias')],
  [],
);

/** com.microsoft.QMoE */
export const quantizedExperts: Rewrite = mixtureOfExperts(
  [
    ...['input', 'router_probs', ...ofLayers('experts_weights', 'scales', 'experts_bias'), ...ofLayers('zero_points')],
    'router_weights',
  ],
  ['expert_weight_bits', 'block_size', 'quant_type', 'weights_prepacked'],
);
