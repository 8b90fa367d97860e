export type { Encryption, EncryptionStats, PluginOptions } from './options.js';
export { hookSession } from './session.js';
export type { EncryptedSession, SessionPluginOptions } from './session.js';
export { hookTransformers } from './transformers.js';
